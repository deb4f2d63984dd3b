import { expect, test } from 'vitest'
import { fuzz, TARGET_NAMES } from './fuzzer.js'

const USUAL_OUTCOMES = {
  record: ['right', 'Malformed'],
  json: ['right', 'Malformed', 'LimitExceeded'],
  'did-document': ['right', 'Malformed', 'LimitExceeded'],
  list: ['right', 'Malformed'],
  frame: ['right', 'Malformed'],
}

test.each(TARGET_NAMES)('a mutated %s gives a typed error or the right result', async (target) => {
  const outcomes = await fuzz(target, 1, 1500)
  // Mutations that all failed the same first check would show little.
  if (target in USUAL_OUTCOMES)
    for (const name of USUAL_OUTCOMES[target]) expect(outcomes[name], name).toBeGreaterThan(50)
  else if (target === 'blob-links') expect(outcomes).toEqual({ right: 1500 })
  else expect(Object.keys(outcomes).length).toBeGreaterThan(3)
})
