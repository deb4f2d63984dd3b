/**
 * Rules of the engine, each with the edit that takes it out, and what the simulation then has to find. Where that is
 * rare, the seed to search from comes last.
 */
const folder = {
  'a commit has to follow the tip': ['machine/commits.ts', 'isNext &&', '', /does not follow/],
  'commits wait for a visit': [
    'machine/commits.ts',
    "if (state.is === 'visiting') return 'visit'",
    '',
    /during a visit/,
  ],
  'an identity event voids the key': ['machine/identity.ts', 'account.keyAt = 0\n', '\n', /never made/],
  'a key is believed for five minutes': [
    'machine/identity.ts',
    'Infinity : KEY_LIFETIME',
    'Infinity : 5e9',
    /never made/,
  ],
  'an identity event is looked up again': [
    'machine/identity.ts',
    'rechecks = RECHECKS.count\n',
    'rechecks = 0\n',
    /never told|not reached/,
  ],
  'a visit that ends behind leaves it due': [
    'machine/visits.ts',
    'isBehind ? ASK.repo : 0',
    '0',
    /not reached/,
  ],
  'what comes during a visit needs another': [
    'machine/step.ts',
    'again: state.again | asks',
    'again: 0',
    /status|not reached|never told/,
  ],
  'commits that wait are saved as a reason to ask': [
    'machine/saved.ts',
    '&& waiting.length === 0',
    '',
    /not reached/,
    1700,
  ],
  'an export below the tip is asked for again': [
    'machine/step.ts',
    'noteClaim(step, account.tip)',
    'void 0',
    /not reached/,
    16_000,
  ],
  'a removed account stays removed': [
    'engine.ts',
    'if (this.#removed.has(did)) return false',
    '',
    /come back/,
  ],
}

const mirror = {
  'a proven delete is noted': [
    'engine/engine.ts',
    'this.#noteDelete(account, commit)',
    '',
    /delete was proven/,
  ],
  'a delete that is proven late is noted': [
    'engine/engine.ts',
    'if (account) this.#noteDelete(account, { key, proof })',
    '',
    /delete was proven/,
    2400,
  ],
  'no copy is served below a proven delete': [
    'mirror/standing.ts',
    ' && !isBelowFloor(entry, version)',
    '',
    /delete was proven/,
  ],
  'an account that returns has to reach the rev that it had': [
    'machine/step.ts',
    'replaceTip(step, undefined)',
    'account.tip = undefined',
    /not reached/,
    1600,
  ],
  'a block is enforced when the list changes': [
    'moderation/enforce.ts',
    'isBarred ? !hasGone(row)',
    'isBarred ? false',
    /blocked account/,
  ],
}

const jetstream = {
  'hints are rationed': ['engine/engine.ts', 'this.#rations?.admit(account)', 'undefined', /flood of hints/],
  'a rev that is hinted during a visit is remembered': [
    'machine/step.ts',
    'noteClaim(step, claim)\n',
    "account.state.is === 'visiting' || noteClaim(step, claim)\n",
    /not reached/,
  ],
}

const relays = {
  'a relay covers only the time since its own last break': [
    'feeds/coverage.ts',
    ' && since <= from',
    '',
    /not reached|status|never told/,
  ],
  'a relay covers a gap only once it has got past it': [
    'feeds/coverage.ts',
    'others.some(isPast)',
    'others.some(({ isConnected }) => isConnected)',
    /not reached|status|never told/,
  ],
  'a relay that has got past a gap covers it': [
    'feeds/coverage.ts',
    "if (outcome === 'covered') return",
    '',
    /every account checked/,
  ],
}

export const GUARDS = { folder, mirror, jetstream, relays }
