import { expect, test } from 'vitest'
import { playGuide } from '../support/guide.js'
import { POSTGRES } from '../support/postgres.js'
import { describeWith } from '../support/suite.js'

/** Keys, hashes, times, ports and sizes differ from run to run. Counts do not. */
const steady = (text) =>
  text
    .replace(/did[:-](plc|key)[:-]\w+|bafy\w+|\b3[2-7a-z]{12}\b|\d{4}-\d\d-\d\dT[\d:.]+Z/g, '…')
    .replace(/(127\.0\.0\.1|localhost):\d+|[\d.]+ (KiB|B)\b/g, '…')

describeWith(['curl', 'jq', 'sqlite3', ...POSTGRES], 'the guide', () => {
  test('has commands that work against the demo, and print what it shows', async () => {
    const results = await playGuide()
    expect(results.length).toBeGreaterThan(10)
    // The commands that the demo prints come with no output to compare.
    expect(results.filter(({ shown }) => shown === undefined)).toHaveLength(3)
    for (const { command, code, output, shown = output } of results)
      expect([command, code, steady(output)]).toEqual([command, 0, steady(shown)])
  }, 300_000)
})
