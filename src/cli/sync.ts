import { changeLogAt, onlookerLog } from './change-log.ts'
import { COLLECTION_FLAG, type Command, GATEWAY_FLAG, LIMIT_SETTINGS, NETWORK_SETTINGS } from './command.ts'
import { runSync } from './sync-run.ts'

export const sync: Command = {
  usage: 'sync DIR [ACCOUNT...] [--from FILE] [--list URL] [--changes FILE]',
  summary:
    'Keep a verified file for each of many accounts in DIR. A rerun fetches only what has changed.\n' +
    'With no accounts named, those in DIR are brought up to date. Exits 1 if any account failed.',
  operands: [1, Infinity],
  flags: {
    from: { value: 'FILE', help: 'Read accounts from a list, a CSV or JSON; - is stdin; repeatable' },
    column: { value: 'NAME', help: "The list's column of accounts, by name or by number from 1" },
    list: { value: 'URL', help: "Take the accounts from this host's listRepos" },
    gateway: GATEWAY_FLAG,
    collection: {
      ...COLLECTION_FLAG,
      help: 'Keep only a signed slice with this collection or prefix; repeatable, and remembered',
    },
    changes: { value: 'FILE', help: 'Append a JSON line for each change; - is stdout' },
    replay: {
      value: '',
      help: 'List every held record as created, to --changes or stdout, and fetch nothing',
    },
    remove: { value: 'ACCOUNT', help: 'Forget this account, and delete its files; repeatable' },
    concurrency: { value: 'N', help: 'Accounts at a time (default: 32, and 16 of one host)' },
    prune: { value: '', help: 'Delete the files of an account that has gone, those in DIR/kept too' },
  },
  settings: [...NETWORK_SETTINGS, ...LIMIT_SETTINGS],
  examples: [
    'sync repos alice.example.com bob.example.com',
    'sync repos --from accounts.csv --collection app.bsky.graph.follow --changes -',
    'sync repos --list https://pds.example.com',
    'sync repos --replay --changes all.jsonl',
  ],
  ownsSignals: true,
  run(invocation) {
    const { has, isOn, value, values } = invocation
    const replay = isOn('replay')
    const changes = value('changes')
    return runSync(invocation, {
      command: 'sync',
      options: {
        list: value('list'),
        collections: values('collection'),
        concurrency: has('concurrency') ? Number(value('concurrency')) : undefined,
        prune: isOn('prune'),
        replay,
        remove: values('remove'),
      },
      openLog: () => (changes !== undefined ? changeLogAt(changes) : replay ? onlookerLog() : undefined),
    })
  },
}
