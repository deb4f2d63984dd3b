// The parsers of what is no archive: JSON, DID documents, lists of accounts and firehose frames.
import assert from 'node:assert/strict'
import { decode, encode } from '@ipld/dag-cbor'
import { readAccountList } from '../../src/cli/lists/read.ts'
import { readFrame } from '../../src/net/firehose/frame.ts'
import { readOperations } from '../../src/net/firehose/operations.ts'
import { documentOf, readDocument } from '../../src/format/account/did-document.ts'
import { parseJson } from '../../src/format/bytes/text.ts'
import { ArgumentError, FormatError } from '../../src/format/errors.ts'
import { makeRepo } from '../support/repo.js'
import { documentOf as documentFor } from '../support/stand-in.js'
import { mutate } from './mutate.js'

const REPO = await makeRepo({ count: 3 })
const { did } = REPO
const DOCUMENT = documentFor({ ...REPO, handle: 'ann.example' }, 'https://pds.example')
const TEXTS = [
  DOCUMENT,
  { dids: [did, did] },
  { repos: [{ did, rev: REPO.rev, active: true }], cursor: '[{\\",\\' },
  { type: 'ack', id: 1 },
].map((value) => JSON.stringify(value, null, 1))
const RUNS = ['[', '{"a":', '{},', '[],', '0,', '"",', '\\\\', '\\"', ']', ' ']

/** The fuzzer counts a `FormatError` as a refusal. Only errors of the class that the parser promises become one. */
async function refusingWith(Refusal, read) {
  try {
    return await read()
  } catch (cause) {
    throw cause.constructor === Refusal ? new FormatError('Malformed', cause.message) : cause
  }
}

/** Damages the text, or swells it with a run of one piece: in a string, or in a list that it then stands in. */
function spoil(random, text, counts) {
  const [run, count, at] = [random.pick(RUNS), random.pick(counts), random.below(text.length)]
  return random.pick([
    () => mutate(random, Buffer.from(text)),
    () => Buffer.from(text.slice(0, at) + run.repeat(count) + text.slice(at)),
    () => Buffer.from(`[${run.repeat(count)}${text}]`),
    () => Buffer.from('['.repeat(count) + text + ']'.repeat(count)),
  ])()
}

/** How many values there are, and how deeply they nest, found the plain way. */
function measure(root) {
  const size = { values: 0, depth: 0 }
  for (let level = [root]; level.length > 0;) {
    size.values += level.length
    const containers = level.filter((value) => typeof value === 'object' && value !== null)
    if (containers.length > 0) size.depth++
    level = containers.flatMap(Object.values)
  }
  return size
}

/** It reads what `JSON.parse` does, unless that is over the limits. */
export async function json(random) {
  const bytes = spoil(
    random,
    random.pick(TEXTS),
    random.next() < 0.05 ? [100_000, 120_000] : [1, 97, 99, 100, 300],
  )
  let expected
  try {
    expected = JSON.parse(new TextDecoder().decode(bytes))
  } catch {
    await refusingWith(SyntaxError, () => parseJson(bytes))
    assert.fail('what is not JSON was read')
  }
  const { values, depth } = measure(expected)
  if (depth <= 100 && values <= 100_000 + bytes.length / 32) {
    assert.doesNotThrow(() => parseJson(bytes))
    return assert.equal(JSON.stringify(parseJson(bytes)), JSON.stringify(expected))
  }
  parseJson(bytes)
  assert.fail('JSON over the limits was read')
}

export async function didDocument(random) {
  const value = await refusingWith(SyntaxError, () => parseJson(spoil(random, TEXTS[0], [1, 3, 200])))
  const identity = readDocument(await refusingWith(Error, () => documentOf(did, value)))
  assert.equal(identity.did, did)
  for (const field of Object.values(identity)) assert.match(typeof field, /^(string|undefined)$/)
}

const LISTS = [...TEXTS, `name,did\n"a, b",${did}\nc,ann.example\n`, `# friends\n${did}\n@ann.example\n`]

/** Each item is an account, a note, or a fault with its line. */
export async function list(random) {
  const chunks = random.chunks(spoil(random, random.pick(LISTS), [1, 3, 200]), 300)
  for (const item of await refusingWith(ArgumentError, () => Array.fromAsync(readAccountList(chunks)))) {
    if ('account' in item) assert.match(item.account, /^(did:[a-z]+:[\w.:%-]+|[a-z\d.-]+)$/)
    else assert.ok(item.note || (item.fault && item.line > 0))
  }
}

const HEADER = encode({ op: 1, t: '#commit' })
const BODY = Buffer.from(
  encode({
    repo: did,
    blocks: REPO.car().subarray(0, 50),
    ops: REPO.leaves.map(({ key, block }) => ({ action: 'create', path: String(key), cid: block.cid })),
  }),
)

/** Wherever a strict decoder reads the body, the frame has the same account and the same paths. */
export async function frame(random) {
  const bytes = mutate(random, BODY)
  const { body } = await refusingWith(Error, () => readFrame(Buffer.concat([HEADER, bytes])))
  const paths = readOperations(body).operations.map(({ path }) => path)
  let value
  try {
    value = decode(bytes)
  } catch {
    return
  }
  assert.deepEqual(body.get('repo'), value.repo)
  const listed = Array.isArray(value.ops) ? value.ops.map((operation) => operation?.path) : []
  assert.deepEqual(
    paths,
    listed.filter((path) => typeof path === 'string'),
  )
}
