import { isBackup } from '../backup/layout.ts'
import { ArgumentError } from '../format/errors.ts'
import { backupPlan } from './backup.ts'
import { changeLogAt, onlookerLog } from './change-log.ts'
import {
  COLLECTION_FLAG,
  type Command,
  GATEWAY_FLAG,
  LIMIT_SETTINGS,
  NETWORK_SETTINGS,
  variable,
} from './command.ts'
import { runSync } from './sync-run.ts'

export const sync: Command = {
  usage: 'sync DIR [ACCOUNT...] [--from FILE] [--list URL] [--changes FILE] [--relay-url URL --follow]',
  summary:
    'Keep a verified file for each of many accounts in DIR. A rerun fetches only what has changed.\n' +
    'With no accounts named, those in DIR are brought up to date. Exits 1 if any account failed.',
  operands: [1, Infinity],
  flags: {
    from: { value: 'FILE', help: 'Read accounts from a list, a CSV or JSON; - is stdin; repeatable' },
    column: { value: 'NAME', help: "The list's column of accounts, by name or by number from 1" },
    list: { value: 'URL', help: "Take the accounts from this host's listRepos" },
    using: {
      value: 'NSID',
      help: 'Add every account that has records in this collection, by the relay; repeatable',
    },
    all: { value: '', help: 'Add every account that the relay knows' },
    shard: { value: 'K/N', help: 'Keep only the K-th of N shares of the accounts, with K from 0' },
    follow: { value: '', help: 'Keep running, and deliver each change as the relay reports it' },
    gateway: GATEWAY_FLAG,
    collection: {
      ...COLLECTION_FLAG,
      help: 'Keep only a signed slice with this collection or prefix; repeatable, and remembered',
    },
    changes: { value: 'FILE', help: 'Append a JSON line for each change; - is stdout' },
    identities: { value: '', help: "Add a line to --changes with each account's verified handle" },
    tap: {
      value: '[HOST:]PORT',
      help: "Follow, and serve Tap's protocol. Any host but loopback needs STAR_LITE_TAP_PASSWORD",
    },
    webhook: { value: 'URL', help: "Follow, and post Tap's events here" },
    replay: {
      value: '',
      help: 'List every held record as created, to --changes or stdout. Fetches nothing unless it follows',
    },
    remove: { value: 'ACCOUNT', help: 'Forget this account, and delete its files; repeatable' },
    concurrency: { value: 'N', help: 'Accounts at a time (default: 32, and 16 of one host)' },
    prune: { value: '', help: 'Delete the files of an account that has gone, those in DIR/kept too' },
  },
  settings: ['relayUrl', ...NETWORK_SETTINGS, ...LIMIT_SETTINGS],
  examples: [
    'sync repos alice.example.com bob.example.com',
    'sync repos --from accounts.csv --collection app.bsky.graph.follow --changes -',
    'sync repos --list https://pds.example.com',
    'sync repos --using com.example.post --collection com.example.post --follow --relay-url wss://relay.example.com --changes -',
    'sync repos --relay-url wss://relay.example.com --tap 2480',
    'sync repos --replay --changes all.jsonl',
  ],
  ownsSignals: true,
  async run(invocation) {
    const { has, isOn, value, values } = invocation
    const replay = isOn('replay')
    const changes = value('changes')
    const tap = {
      tap: value('tap'),
      webhook: value('webhook'),
      tapPassword: variable(process.env, 'STAR_LITE_TAP_PASSWORD'),
    }
    const service =
      has('tap') || has('webhook')
        ? (await import('../tap/service.ts')).tapService(tap, (url) =>
            console.error(`serving Tap's protocol at ${url}`),
          )
        : undefined
    const follow = isOn('follow') || service !== undefined
    if (isOn('identities') && changes === undefined && !service)
      throw new ArgumentError('--identities adds lines to --changes FILE')
    const backup = isBackup(invocation.operands[0]) ? await backupPlan() : undefined
    return runSync(invocation, {
      ...(!replay && !has('remove') && backup),
      command: 'sync',
      options: {
        list: value('list'),
        using: values('using'),
        all: isOn('all'),
        shard: value('shard'),
        follow,
        identities: isOn('identities'),
        collections: values('collection'),
        concurrency: has('concurrency') ? Number(value('concurrency')) : undefined,
        prune: isOn('prune'),
        replay,
        remove: values('remove'),
      },
      fittings: { ...backup?.fittings, service },
      openLog() {
        if (changes !== undefined) return changeLogAt(changes, follow)
        if (replay && follow && !service)
          throw new ArgumentError('--replay with --follow needs --changes FILE')
        return replay && !follow ? onlookerLog() : undefined
      },
    })
  },
}
