/** The word by itself, so that "getBlob not found" does not match, and then perhaps the blob's CID. */
const BLOB = String.raw`\bblob(?: (?:with |for )?(?:cid:? )?["']?b[a-z2-7]{20,}["']?)?`

const PHRASES = new RegExp(
  [
    String.raw`${BLOB}[ _]?(?:was |is )?not[ _]?found`,
    String.raw`${BLOB} does(?: not|n't) exist`,
    String.raw`\b(?:no|no such|unknown) blob(?: found| with| for|:|\.|$)`,
    String.raw`(?:not|n't|unable to|failed to) (?:find|locate) (?:the )?blob(?! ?stor)\b`,
  ].join('|'),
  'i',
)

/** Whether an error of `getBlob` says that the host has no such blob. Few hosts use the lexicon's `BlobNotFound`. */
export function saysBlobIsLost(text: string): boolean {
  return PHRASES.test(text)
}
