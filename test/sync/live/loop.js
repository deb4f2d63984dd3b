// A program to be killed in mid-loop: node loop.js LOG OPTIONS. It appends each change to the log before it asks for the next.
import { appendFileSync } from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { RepoClient } from '../../../dist/src/index.js'

const [log, json] = process.argv.slice(2)
const { plcUrl, ...options } = JSON.parse(json)
for await (const change of new RepoClient({ plcUrl, allowPrivateUpstreams: true }).changes(options)) {
  await setTimeout(2)
  appendFileSync(log, `${JSON.stringify(change)}\n`)
}
