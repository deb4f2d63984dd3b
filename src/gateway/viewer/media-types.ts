// The types that a blob may be shown as. Its bytes decide, since a record can call it anything.
const SIGNS: [mediaType: string, sign: RegExp][] = [
  ['image/jpeg', /^\xff\xd8\xff/],
  ['image/png', /^\x89PNG/],
  ['image/gif', /^GIF8[79]a/],
  ['image/webp', /^RIFF.{4}WEBP/s],
  ['image/avif', /^.{4}ftypavi[fs]/s],
  // Browsers play a QuickTime file whose codecs they know, if it is called MP4.
  ['video/mp4', /^.{4}ftyp(iso|mp4|avc|M4V|qt {2}|dash|MSNV)/s],
  ['video/webm', /^.E\xdf\xa3.*webm/s],
]
const SIGN_SIZE = 64

/** Undefined for any type but a common picture or video. */
export function mediaTypeOf(start: Buffer): string | undefined {
  const text = start.toString('latin1', 0, SIGN_SIZE)
  return SIGNS.find(([, sign]) => sign.test(text))?.[0]
}
