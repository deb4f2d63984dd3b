// Each row gives an account some inputs, and says where they leave it and what the last one has done.
import { describe, expect, test } from 'vitest'
import { ASK, newAccount } from '../../src/engine/machine/account.ts'
import { next } from '../../src/engine/machine/next.ts'
import { restore, savedFormOf } from '../../src/engine/machine/saved.ts'

const [MINUTE, HOUR] = [60_000, 3_600_000]
const START = Date.UTC(2026, 0, 1)
const did = 'did:plc:alice'
const identity = { did, handle: 'alice.test', pds: 'https://pds.test', signingKey: 'key' }
const tipAt = (rev, key = 'key') => ({ cid: `cid${rev}`, rev: String(rev), root: `root${rev}`, key })

const CURRENT = {
  ...newAccount(did),
  state: { is: 'current' },
  asks: 0,
  status: 'active',
  activeAt: START,
  identity,
  keyAt: START,
  tip: tipAt(1),
  checked: { at: START, era: 0 },
}
const GONE = { ...CURRENT, state: { is: 'gone' }, status: 'deactivated', tip: undefined }

// An input is a value, or a function of the run so far. A number lets that many milliseconds pass.
function commit(rev, { key = 'key', hasRoom = true, isProven = true, ...more } = {}) {
  const proof = isProven
    ? { ...tipAt(rev), previousRoot: `root${rev - 1}`, hasRecords: true, ...more }
    : undefined
  return { is: 'commit', hasRoom, commit: { cid: `cid${rev}`, rev: String(rev), size: 1, key, proof } }
}
const hint = (about, more) => ({ is: 'hint', hint: { about, ...more } })
const wanted = (facts = {}, tip = tipAt(1)) => ({
  is: 'wanted',
  wanted: facts,
  isIntact: tip !== null,
  tip: tip ?? undefined,
})
const DUE = (run) => ((run.now = Math.max(run.now, run.account.state.at)), { is: 'due' })
const resolved = (result) => (run) => ({ is: 'resolved', result, startedAt: ++run.now })
const found = (changes) => resolved({ is: 'found', identity: { ...identity, ...changes } })
const STARTED = ({ job }) => ({ is: 'started', job })
const visited = (result, tip) => ({ is: 'visited', result, tip, hasCopy: tip !== undefined })
const updated = (rev, isStatusChecked = true) =>
  visited({ is: 'updated', outcome: 'patched', rev: String(rev), isStatusChecked }, tipAt(rev))
const failure = (isUnknown = false) => ({
  is: 'failed',
  error: new Error('down'),
  message: 'down',
  isUnknown,
})
const BEGIN = [DUE, found(), STARTED]
const times = (count, ...inputs) => Array.from({ length: count }, () => inputs).flat(2)

function play(account, inputs, circumstances) {
  const run = { account, now: START + 1000, effects: [] }
  for (const each of inputs.flat()) {
    if (typeof each === 'number') run.now += each
    else {
      const input = typeof each === 'function' ? each(run) : each
      const moment = {
        now: run.now,
        random: 0.5,
        era: 0,
        sweepEvery: 12 * HOUR,
        tellsHandles: false,
        hasGateway: false,
        directoryHeardSince: Infinity,
        ...circumstances,
      }
      ;[run.account, run.effects] = next(Object.freeze(run.account), input, moment)
      run.job = run.effects.find(({ is }) => is === 'enqueue')?.job ?? run.job
    }
  }
  const { state } = run.account
  const effects = run.effects.map(({ is, outcome, report, plan }) =>
    [outcome ?? is, report?.outcome, plan && (plan.job.host ?? 'no host'), plan?.status]
      .filter(Boolean)
      .join(' '),
  )
  return {
    ...run,
    summary: [state.is === 'due' ? `due in ${state.at - run.now}` : state.is, ...effects].join(', '),
  }
}

const table = (rows) =>
  test.each(
    rows.map(([name, account, inputs, summary, circumstances]) => ({
      name,
      account,
      inputs,
      summary,
      circumstances,
    })),
  )('$name', ({ account, inputs, summary, circumstances }) =>
    expect(play(account, inputs, circumstances).summary).toBe(summary),
  )

describe('a commit', () => {
  // prettier-ignore
  table([
    ['that follows is appended', CURRENT, [commit(2)], 'current, append, proven'],
    ['that is held is passed over', CURRENT, [commit(1)], 'current, old'],
    ['after a gap makes it due', CURRENT, [commit(3)], 'due in 0, gap'],
    ['with no proof makes it due', CURRENT, [commit(2, { isProven: false })], 'due in 0, invalid'],
    ['without its record makes it due', CURRENT, [commit(2, { hasRecords: false })], 'due in 0, gap'],
    ['of an account that has gone asks its status', GONE, [commit(2), BEGIN], 'visiting, visit pds.test needed'],
    ['waits for a key that is five minutes old', CURRENT, [5 * MINUTE, commit(2)], 'current, lookUp'],
    ["needs no look-up while the directory's stream would have told of a new key", CURRENT, [HOUR, commit(2)], 'current, append, proven', { directoryHeardSince: START - 1 }],
    ['needs one if that stream has had a gap since the last', CURRENT, [HOUR, commit(2)], 'current, lookUp', { directoryHeardSince: START + 1 }],
    ['needs one for a did:web, of which that stream says nothing', { ...CURRENT, did: 'did:web:alice.test' }, [HOUR, commit(2)], 'current, lookUp', { directoryHeardSince: START - 1 }],
    ['needs one after an identity event, whatever that stream says', CURRENT, [hint('identity'), commit(2)], 'due in 0, lookUp', { directoryHeardSince: START - 1 }],
    ["has its key looked up again if the directory's stream disputes it", CURRENT, [5 * MINUTE, commit(2), found({ contradictsStream: true }), times(9, DUE, found({ contradictsStream: true }))], 'due in 25000'],
    ['believes such a key for five minutes at most, even if the next look-up is far off', CURRENT, [hint('repo'), DUE, found({ contradictsStream: true }), STARTED, visited(failure(), tipAt(1)), 5 * MINUTE, commit(2)], 'due in -298000, lookUp', { directoryHeardSince: START - 1 }],
    ['or if that look-up fails', CURRENT, [hint('repo'), DUE, found({ contradictsStream: true }), STARTED, updated(1), DUE, resolved(failure()), 5 * MINUTE, commit(2)], 'due in -298000, lookUp', { directoryHeardSince: START - 1 }],
    ['has it looked up no more once they agree', CURRENT, [5 * MINUTE, commit(2), found({ contradictsStream: true }), DUE, found({ contradictsStream: true }), DUE, found()], 'current'],
    ['goes on once the key is confirmed', CURRENT, [5 * MINUTE, commit(2), found()], 'current, append, proven'],
    ['is verified again under a new key', CURRENT, [5 * MINUTE, commit(2), found({ signingKey: 'new' })], 'due in 0, verify'],
    ['is left to a visit if no key is to be had', CURRENT, [5 * MINUTE, commit(2), resolved(failure())], 'due in 0, gap'],
    ['does not wait for a look-up while its key is believed', CURRENT, [hint('status'), DUE, commit(2)], 'resolving, append, proven'],
    ['waits for a visit, and then follows it', CURRENT, [commit(3), BEGIN, commit(4), updated(3)], 'current, report patched, append, proven'],
    ['that has no room to wait costs another visit', CURRENT, [commit(3), BEGIN, commit(4, { hasRoom: false }), updated(3)], 'due in 500, report patched'],
  ])
})

describe('a visit that ends below a claimed rev', () => {
  // prettier-ignore
  table([
    ['is repeated', CURRENT, [commit(3), BEGIN, updated(2)], 'due in 1000, report patched'],
    ['is repeated for as long as a signed rev is not reached', CURRENT, [commit(3), times(20, BEGIN, updated(2))], 'due in 3600000, report patched'],
    ['is the last once it is reached', CURRENT, [commit(3), BEGIN, updated(2), BEGIN, updated(3)], 'current, report patched'],
    ['is repeated four times for a rev with no proof', CURRENT, [hint('repo', { rev: '9' }), times(4, BEGIN, updated(1))], 'due in 8000, report patched'],
    ['and then no more', CURRENT, [hint('repo', { rev: '9' }), times(5, BEGIN, updated(1))], 'current, report patched'],
    ['is repeated for a delivered commit, although a forged rev has used up the tries', CURRENT, [hint('repo', { rev: '9' }), times(4, BEGIN, updated(1)), commit(2), BEGIN, updated(1)], 'due in 1000, report patched'],
    ['is repeated for as long as the export is behind a delivered commit', CURRENT, [commit(2), hint('repo'), times(20, BEGIN, updated(1))], 'due in 3600000, report patched'],
    ['but only four times if the key of that commit has been replaced', CURRENT, [commit(2), hint('repo'), times(5, DUE, found({ signingKey: 'new' }), STARTED, updated(1))], 'current, report patched'],
    ['or if the held rev is dated in the future', { ...CURRENT, tip: tipAt('7zzzzzzzzzzzz') }, [hint('repo'), times(5, BEGIN, updated(1))], 'current, report patched'],
    ['is repeated for a signed commit whose look-up has failed', CURRENT, [5 * MINUTE, commit(2), resolved(failure()), times(20, BEGIN, updated(1))], 'due in 3600000, report patched'],
    ['is repeated for a signed commit that had no room to wait', CURRENT, [5 * MINUTE, commit(2, { hasRoom: false }), times(20, BEGIN, updated(1))], 'due in 3600000, report patched'],
    ['is repeated for a tip that a sweep has found lost', CURRENT, [commit(2), wanted({}, null), found(), STARTED, updated(1), times(20, BEGIN, updated(1))], 'due in 3600000, report patched'],
    ['is not repeated for ever for a lost tip that is dated in the future', { ...CURRENT, tip: tipAt('7zzzzzzzzzzzz') }, [{ is: 'stored' }, times(5, BEGIN, updated(1))], 'current, report patched'],
    ['is repeated for a tip that was lost', { ...CURRENT, tip: tipAt(2) }, [{ is: 'stored' }, BEGIN, updated(1)], 'due in 1000, report patched'],
  ])
})

describe('a PDS that says the account has gone', () => {
  const gone = visited({ is: 'gone', status: 'deleted' })
  // prettier-ignore
  table([
    ['is believed at once', CURRENT, [hint('status'), BEGIN, gone], 'gone, retire inactive'],
    ["is asked again after a new account's commit", newAccount(did), [commit(2, { hasRoom: false }), times(4, BEGIN, gone)], 'due in 8000'],
    ['four times', newAccount(did), [commit(2, { hasRoom: false }), times(5, BEGIN, gone)], 'gone, retire inactive'],
    ['is asked again after word that it is back', GONE, [hint('status', { isActive: true }), BEGIN, gone], 'due in 1000, retire inactive'],
    ['is asked four more times after an identity event, if no event agrees', CURRENT, [hint('identity'), hint('repo'), times(4, BEGIN, gone)], 'due in 8000'],
    ['is not asked every few seconds if its files cannot be deleted', CURRENT, [hint('status'), times(3, BEGIN, gone, { is: 'faulted', fault: failure() })], 'due in 512000, report failed'],
    ['is asked for the status then, as it may go on exporting', CURRENT, [hint('identity'), hint('repo'), BEGIN, gone, BEGIN], 'visiting, visit pds.test due'],
    ['is asked twice more after an identity event', CURRENT, [hint('identity'), hint('status'), times(2, BEGIN, gone)], 'due in 2000'],
  ])
})

describe('an identity event', () => {
  const event = hint('identity')
  // prettier-ignore
  table([
    ['holds up commits', CURRENT, [event, commit(2)], 'due in 0, lookUp'],
    ['that changes nothing costs no visit', CURRENT, [event, DUE, found()], 'due in 1000'],
    ['is looked up four times in all', CURRENT, [event, times(4, DUE, found())], 'current'],
    ['whose new handle comes late is told with no call', CURRENT, [event, DUE, found(), STARTED, updated(1), DUE, found({ handle: 'new.test' }), STARTED], 'visiting, visit no host spared', { tellsHandles: true }],
    ['that shows a move costs a visit there', CURRENT, [event, DUE, found({ pds: 'https://new.test' }), STARTED], 'visiting, visit new.test spared'],
    ['is not answered by a look-up that began before it', CURRENT, [event, DUE, { is: 'resolved', result: { is: 'found', identity }, startedAt: START }], 'resolving, lookUp'],
    ['that shows a tombstone retires it', CURRENT, [event, DUE, resolved({ is: 'gone', status: 'deleted' })], 'due in 1000, retire inactive'],
  ])
})

describe('a failure', () => {
  const FAIL = [BEGIN, visited(failure(), tipAt(1))].flat()
  const unknown = resolved(failure(true))
  // prettier-ignore
  table([
    ['is tried again after 2 s', CURRENT, [commit(3), FAIL], 'due in 2000, report failed'],
    ['and after twice as long each time, up to an hour', CURRENT, [commit(3), times(15, FAIL)], 'due in 3600000, report failed'],
    ['has its wait cut by news', CURRENT, [commit(3), times(15, FAIL), commit(4)], 'due in 8000, gap'],
    ['that may pass goes back into the queue', CURRENT, [commit(3), BEGIN, visited({ is: 'retry', at: START })], 'queued, enqueue'],
    ['to get the status in a routine check is left to the next', CURRENT, [18 * HOUR, wanted(), found(), STARTED, updated(1, false)], 'current, report patched'],
    ['to get the status asks again', CURRENT, [hint('status'), BEGIN, updated(1, false)], 'due in 1000, report patched'],
    ['to find a new DID is tried again', newAccount(did), [times(4, DUE, unknown)], 'due in 16000, report failed'],
    ['five times', newAccount(did), [times(5, DUE, unknown)], 'removed, forget, report failed'],
    ['or once, in a run that ends', newAccount(did), [wanted({}, null), unknown], 'removed, forget, report failed', { era: undefined }],
    ['to find a held DID never drops it', CURRENT, [commit(3), times(6, DUE, unknown)], 'due in 64000, report failed'],
  ])
})

describe('an account that is wanted', () => {
  const listed = { listed: 'active', rev: '1' }
  const ends = { era: undefined }
  // prettier-ignore
  table([
    ['needs nothing while the stream is unbroken', CURRENT, [wanted()], 'current, report unchanged'],
    ['is visited after 11 hours', CURRENT, [11 * HOUR, wanted(), found(), STARTED], 'visiting, visit pds.test spared'],
    ['is asked for its status after 18 hours', CURRENT, [18 * HOUR, wanted(), found(), STARTED], 'visiting, visit pds.test due'],
    ['is asked for its status after a break', CURRENT, [wanted(), found(), STARTED], 'visiting, visit pds.test due', { era: 1 }],
    ['is visited if the clock has been set back', CURRENT, [-24 * HOUR, wanted()], 'resolving, lookUp'],
    ['is visited if its copy is not intact', CURRENT, [wanted({}, null)], 'resolving, lookUp'],
    ["needs no call if it has a list's rev", CURRENT, [wanted(listed)], 'current, report unchanged', ends],
    ['needs only its key if its file was taken in', CURRENT, [wanted(listed, null), found(), STARTED], 'visiting, visit no host spared', ends],
    ['goes to its PDS if that file has another rev', CURRENT, [wanted(listed, null), found(), STARTED, visited({ is: 'unconfirmed' }), STARTED], 'visiting, visit pds.test spared', ends],
    ['is asked for its status if a list omits it', CURRENT, [wanted({ listed: 'omitted' }), found(), STARTED], 'visiting, visit pds.test due', ends],
    ['is looked up again after five minutes in the queue', CURRENT, [wanted(), found(), 5 * MINUTE, STARTED], 'resolving, lookUp', ends],
    ['is asked for at its PDS after a gateway has served it', newAccount(did), [wanted({}, null), found(), STARTED, updated(1)], 'due in 500, report patched', { hasGateway: true }],
  ])
})

describe('a hint', () => {
  // prettier-ignore
  table([
    ['that it is active costs nothing', CURRENT, [hint('status', { isActive: true })], 'current'],
    ['of the held rev costs nothing', CURRENT, [hint('repo', { rev: '1' })], 'current'],
    ['that it has gone is only a reason to ask', CURRENT, [hint('status', { isActive: false }), BEGIN], 'visiting, visit pds.test due'],
    ['during a visit needs another', CURRENT, [commit(3), BEGIN, hint('status', { isActive: true }), updated(3)], 'due in 500, report patched'],
    ['after a removal does nothing', CURRENT, [{ is: 'removed' }, hint('status')], 'removed'],
  ])
})

test.each([
  ['a visit', [hint('status'), BEGIN, hint('identity')], ASK.status | ASK.handle],
  ['a commit that waits', [5 * MINUTE, commit(2)], ASK.repo],
])('%s is saved as a reason to ask', (_name, inputs, asks) => {
  const saved = savedFormOf(play(CURRENT, inputs).account)
  expect(saved.dueAt).not.toBeNull()
  expect(restore({ ...saved, dueAt: 0 })).toMatchObject({ state: { is: 'due' }, asks })
})

test.each([
  ['a signed claim if it holds under the last known key', commit(3), { signedRev: '3' }],
  ['the latest of several, in whatever order', [commit(4), commit(3)], { signedRev: '4', hintedRev: '4' }],
  ['only a hint if it does not', commit(3, { isProven: false }), { signedRev: null, hintedRev: '3' }],
  ['only a hint if it holds under another', commit(3, { key: 'old' }), { signedRev: null, hintedRev: '3' }],
])('a commit that waits for a look-up is saved as %s', (_name, input, row) => {
  expect(savedFormOf(play(CURRENT, [hint('identity'), input]).account)).toMatchObject(row)
})

describe('under a Jetstream', () => {
  const hinted = { followsHints: true }
  // prettier-ignore
  table([
    ['an identity event during a visit is looked up after it', CURRENT, [hint('repo', { rev: '2' }), DUE, STARTED, hint('identity'), updated(2)], 'due in 1000, report patched', hinted],
    ['a rev that the host lacks is still asked for after a minute', CURRENT, [hint('repo', { rev: '2' }), DUE, STARTED, updated(1), times(6, BEGIN, updated(1))], 'due in 64000, report patched', hinted],
  ])
})
