// An app to be killed: node app.js LOG channel URL, or LOG webhook PORT. It appends each event to the log before it acks.
import { appendFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'
import { setTimeout } from 'node:timers/promises'
import { lexParse, lexStringify } from '@atproto/lex-json'
import { assureAdminAuth, parseTapEvent, SimpleIndexer, Tap } from '@atproto/tap'

const [log, mode, address] = process.argv.slice(2)
const adminPassword = process.env.STAR_LITE_TAP_PASSWORD

async function take(event) {
  await setTimeout(2)
  appendFileSync(
    log,
    `${JSON.stringify({ ...event, record: undefined })}\t${lexStringify(event.record ?? null)}\n`,
  )
}

if (mode === 'channel') {
  const indexer = new SimpleIndexer().identity(take).record(take).error(console.error)
  await new Tap(address, { adminPassword }).channel(indexer, { maxReconnectSeconds: 1 }).start()
} else {
  createServer(async (request, response) => {
    const body = await text(request).catch(() => undefined)
    if (!body) return
    assureAdminAuth(adminPassword, request.headers.authorization)
    await take(parseTapEvent(lexParse(body, { strict: true })))
    response.end()
  }).listen(Number(address), '127.0.0.1')
}
