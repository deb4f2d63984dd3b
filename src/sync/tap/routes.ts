// Tap's HTTP routes.
import { setImmediate } from 'node:timers/promises'
import type { FastifyInstance } from 'fastify'
import type { Registry } from 'prom-client'
import { parseDid } from '../../format/account/parse.ts'
import { isMap } from '../../format/bytes/cbor.ts'
import { ArgumentError, messageOf } from '../../format/errors.ts'
import type { Live } from '../live.ts'

const DID_BATCH = 200

type ByDid = { Params: { did: string } }

/** One that is wrong refuses the whole request, so that nothing is half done. */
function didsIn(body: unknown): string[] {
  const dids = isMap(body) ? body.dids : undefined
  if (!Array.isArray(dids) || !dids.every((did) => typeof did === 'string'))
    throw new ArgumentError('the body must be JSON such as {"dids":["did:plc:…"]}')
  return dids.map(parseDid)
}

export function addRoutes(app: FastifyInstance, live: Live): void {
  const { engine, folder, fetcher, tasks } = live.parts
  const { signal } = tasks
  let loading: Promise<Registry> | undefined

  app.get('/health', () => ({ status: 'ok' }))
  app.get('/metrics', async (_request, reply) => {
    // A run that is never scraped does without the library.
    const metrics = await (loading ??= import('./metrics.ts').then(({ metricsOf }) => metricsOf(live)))
    return reply.type(metrics.contentType).send(await metrics.metrics())
  })

  app.post('/repos/add', async ({ body }, reply) => {
    for (const [index, did] of didsIn(body).entries()) {
      if (index % DID_BATCH === 0) await setImmediate(undefined, { signal })
      await live.add(did)
    }
    await folder.database.saved()
    return reply.send()
  })
  app.post('/repos/remove', async ({ body }, reply) => {
    const dids = didsIn(body)
    while (dids.length > 0) await Promise.all(dids.splice(0, DID_BATCH).map((did) => engine.remove(did)))
    return reply.send()
  })

  app.get<ByDid>('/resolve/:did', async ({ params }, reply) => {
    const did = parseDid(params.did)
    try {
      const document = await fetcher.identities.document(did)
      return document ?? (await reply.code(404).send({ message: `${did} is not known, or has been deleted` }))
    } catch (error) {
      return reply.code(500).send({ message: `${did} could not be resolved: ${messageOf(error)}` })
    }
  })
  app.get<ByDid>('/info/:did', ({ params }, reply) => {
    const did = parseDid(params.did)
    const account = live.account(did)
    if (!account) return reply.code(404).send({ message: `${did} is not one of the folder's accounts` })
    const { handle = '', state, rev = '', error = '', retries, records } = account
    return { did, handle, state, rev, error, retries, records }
  })

  app.get('/stats/repo-count', () => ({
    repo_count: [...live.status.accounts.values()].reduce((sum, count) => sum + count, 0),
  }))
  app.get('/stats/record-count', () => ({ record_count: folder.ledger.records + folder.journal.gained() }))
  app.get('/stats/outbox-buffer', () => ({ outbox_buffer: live.status.backlog }))
  app.get('/stats/resync-buffer', () => ({ resync_buffer: live.status.waitingEvents }))
  app.get('/stats/cursors', (_request, reply) => {
    const { firehose, list } = live.status.cursors
    // The first may be too large for a double, so it is written digit by digit.
    const fields = [
      firehose !== undefined && `"firehose":${firehose}`,
      list && `"list_repos":${JSON.stringify(list)}`,
    ]
    return reply.type('application/json').send(`{${fields.filter(Boolean).join()}}`)
  })
}
