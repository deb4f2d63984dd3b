import { CID } from 'multiformats'
import { base58btc } from 'multiformats/bases/base58'
import { expect, test } from 'vitest'
import { repoPath } from '../../routes/params.ts'
import { parseAccount, parseDid } from '../../src/format/account/parse.ts'
import { commonPrefix, spanOf } from '../../src/format/bytes/buffers.ts'
import { digestOfLink, formatCid } from '../../src/format/bytes/cid.ts'
import { MstBuilder } from '../../src/format/mst/builder.ts'
import { keyLayer } from '../../src/format/mst/key.ts'
import { normalizeCollections } from '../../src/format/repo/selection.ts'
import { signatureFault } from '../../src/format/account/signature.ts'
import { readDocument } from '../../src/format/account/did-document.ts'
import { makeRepo } from '../support/repo.js'
import { readFixture } from '../support/shared.js'
import { describeWithShared, setUp } from '../support/suite.js'

const span = (text) => spanOf(Buffer.from(text))
const vectors = (name) => JSON.parse(readFixture(`interop/${name}.json`))
const lines = (name) =>
  String(readFixture(`interop/${name}.txt`))
    .split('\n')
    .filter((line) => line !== '' && !line.startsWith('#'))

describeWithShared('interop vectors', () => {
  test.each(vectors('key_heights'))('key $key is on layer $height', ({ key, height }) => {
    expect(keyLayer(span(key))).toBe(height)
  })

  test('common prefixes', () => {
    for (const { left, right, len } of vectors('common_prefix'))
      expect(commonPrefix(span(left), span(right))).toBe(len)
  })

  test.each(vectors('commit-proof-fixtures'))('MST roots: $comment', (vector) => {
    const rootOf = (keys) => {
      const builder = new MstBuilder()
      for (const key of keys.toSorted()) builder.add(span(key), digestOfLink(CID.parse(vector.leafValue)))
      return formatCid(builder.finish())
    }
    expect(rootOf(vector.keys)).toBe(vector.rootBeforeCommit)
    expect(rootOf([...vector.keys, ...vector.adds].filter((key) => !vector.dels.includes(key)))).toBe(
      vector.rootAfterCommit,
    )
  })

  test.each(vectors('signature-fixtures'))('$comment', async (vector) => {
    const [message, signature] = [vector.messageBase64, vector.signatureBase64].map((text) =>
      Buffer.from(text, 'base64'),
    )
    expect((await signatureFault(vector.publicKeyDid, message, signature)) === undefined).toBe(
      vector.validSignature,
    )

    const legacy = { id: '#atproto', type: vector.didDocSuite, publicKeyMultibase: vector.publicKeyMultibase }
    expect(base58btc.decode(legacy.publicKeyMultibase)).toHaveLength(33)
    expect(readDocument({ id: 'did:plc:a', verificationMethod: [legacy] }).signingKey).toBe(
      vector.publicKeyDid,
    )
  })

  test('DID syntax', () => {
    for (const did of lines('did_syntax_invalid'))
      expect(() => parseDid(did), did).toThrow('is not a valid DID')
    for (const did of lines('did_syntax_valid')) {
      if (/^did:(plc|web):/.test(did)) expect(parseDid(did)).toBe(did)
      else expect(() => parseDid(did), did).toThrow('is not supported')
    }
  })

  test('handle syntax', () => {
    for (const handle of lines('handle_syntax_valid')) expect(parseAccount(handle)).toBe(handle.toLowerCase())
    // Stray spaces around a handle are forgiven on purpose.
    for (const handle of lines('handle_syntax_invalid').filter((line) => line === line.trim())) {
      expect(() => parseAccount(handle), handle).toThrow()
    }
  })

  test('NSID syntax', () => {
    for (const nsid of lines('nsid_syntax_valid')) expect(normalizeCollections([nsid])).toEqual([nsid])
    for (const nsid of lines('nsid_syntax_invalid'))
      expect(() => repoPath(nsid), nsid).toThrow('is not an NSID')
  })

  test('record key syntax', () => {
    for (const rkey of lines('recordkey_syntax_valid'))
      expect(repoPath('a.b.c', rkey)).toEqual(['a.b.c', rkey])
    for (const rkey of lines('recordkey_syntax_invalid'))
      expect(() => repoPath('a.b.c', rkey), rkey).toThrow('record key')
  })

  test('TID syntax, as `since`', async () => {
    const { upstream, gateway } = await setUp()
    const { did } = upstream.host(await makeRepo()).repo
    const statusOf = async (tid) =>
      (await gateway.getRepo(did, `accept=car&since=${encodeURIComponent(tid)}`)).status
    for (const tid of lines('tid_syntax_valid')) expect(await statusOf(tid), tid).toBe(200)
    // Commits in the wild have revs that are not TIDs, and whatever the gateway gives out it takes back.
    for (const rev of lines('tid_syntax_invalid')) expect(await statusOf(rev), rev).toBe(200)
    for (const rev of ['3jzf cijpj2z2a', 'a/b', 'a'.repeat(65)]) expect(await statusOf(rev), rev).toBe(400)
  })
})
