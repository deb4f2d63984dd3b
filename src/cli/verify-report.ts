// What `verify` says of a file that has passed.
import type { FileVerdict } from '../sync/backup/verdict.ts'
import type { Verified } from '../format/api.ts'
import { count, formatSize } from '../format/bytes/text.ts'
import { FORMATS } from '../format/codecs/formats.ts'
import { Selection } from '../format/repo/selection.ts'
import { table } from './report.ts'

type Row = [label: string, value: string]

/** What follows "OK" after the file's name, and the fields of its line of JSON. */
export interface Passed {
  text: string
  json: object
}

/** How an archive was checked. */
export interface Method {
  selection: Selection
  compression?: string
  /** What its account was held against, if anything. */
  account?: string
  /** Where the key came from, if the signature was checked. */
  keyFrom: string | undefined
  isKeyGiven: boolean
}

function signatureRows({ commit, signedBy }: Verified, { keyFrom, isKeyGiven }: Method): Row[] {
  if (!commit) {
    return [
      [
        'not checked',
        'authorship: the archive has no commit, so it has no signature, and proves integrity only',
      ],
      ['not checked', "completeness: nothing ties these records to an account's repo"],
    ]
  }
  if (signedBy === undefined)
    return [['not checked', 'the signature (--offline), so nothing shows that this account made the archive']]
  const checked: Row = ['checked', `the signature, under ${signedBy}, ${keyFrom}`]
  return isKeyGiven ? [checked, ['not checked', "that this key is the account's"]] : [checked]
}

function labelled(rows: Row[]): { checked: string[]; notChecked: string[] } {
  const under = (label: string): string[] => rows.filter((row) => row[0] === label).map((row) => row[1])
  return { checked: under('checked'), notChecked: under('not checked') }
}

export function archivePassed(result: Verified, method: Method): Passed {
  const { format, commit = null, root, records, signedBy = null } = result
  const { selection, compression, account } = method
  const rows: Row[] = [['format', FORMATS[format].label + (compression ? `, under ${compression}` : '')]]
  if (commit) rows.push(['account', commit.did], ['commit', `${commit.cid}, rev ${commit.rev ?? '(none)'}`])
  rows.push([
    'checked',
    `${count(records, 'record')}, by their hashes, through a canonical tree to root ${root}`,
  ])
  if (commit) rows.push(['checked', `that no record of ${selection.label} is left out`])
  if (account !== undefined) rows.push(['checked', `that it is the account ${account}`])
  rows.push(...signatureRows(result, method))
  if (!selection.all) rows.push(['not checked', 'that any other collection is there'])
  if (commit) rows.push(['not checked', "that this is the account's latest commit"])
  rows.push(['not checked', 'that the records are valid for their lexicons'])
  const json = { ...result, did: commit?.did ?? null, rev: commit?.rev ?? null, commit, signedBy }
  return { text: `\n${table(rows)}`, json: { ...json, ...labelled(rows) } }
}

function identityPassed(operations: number | undefined, isOnline: boolean): Passed {
  const rows: Row[] =
    operations === undefined
      ? [[isOnline ? 'checked' : 'not checked', "that the DID's site gives the same key"]]
      : [
          ['checked', 'that the first operation hashes to the DID, and that a rotation key signed each'],
          [isOnline ? 'checked' : 'not checked', "that the directory's log goes on from this one"],
          ['not checked', 'that the times of the operations are true'],
        ]
  const text =
    operations !== undefined
      ? `a log of ${count(operations, 'operation')}, audited`
      : `a did:web document${isOnline ? '' : ', which nothing signs'}`
  return { text: `, ${text}\n`, json: { operations: operations ?? null, ...labelled(rows) } }
}

/** One line for each file of a folder. */
export function verdictPassed(
  verdict: Extract<FileVerdict, { ok: true }>,
  isKeyGiven: boolean,
  isOnline: boolean,
): Passed {
  const { kind, did } = verdict
  if (verdict.kind === 'identity') {
    const { text, json } = identityPassed(verdict.operations, isOnline)
    return { text, json: { kind, did, ...json } }
  }
  if (verdict.kind === 'blobs') {
    const { blobs, bytes, lost } = verdict
    const text = `, ${count(blobs, 'blob')} (${formatSize(bytes)})${lost > 0 ? `, and ${lost.toLocaleString('en')} lost` : ''}\n`
    return { text, json: { kind, did, blobs, bytes, lost } }
  }
  const { verified, collections, keyFrom } = verdict
  const { records, signedBy } = verified
  const method = {
    selection: Selection.ofCollections(collections),
    account: 'that its name says',
    keyFrom,
    isKeyGiven,
  }
  return {
    text: `, ${count(records, 'record')}, ${signedBy === undefined ? 'signature not checked' : `signed by ${signedBy}`}\n`,
    json: { kind, ...archivePassed(verified, method).json },
  }
}
