import { expect, test } from 'vitest'
import { compare, OwnFigures } from '../bench/support/comparison.js'

function reportOf(value, unit) {
  const report = new OwnFigures()
  report.own('work', value, unit)
  return report
}

test.each([
  ['a longer time', ' ms', [120, 240, 125], [100, 200, 100], 1.2, 'worse'],
  ['a lower rate', ' MB/s', [50, 50, 50], [100, 100, 100], 2, 'worse'],
  ['a higher rate', '/s', [200, 200, 200], [100, 100, 100], 0.5, 'better'],
  ['a difference within the spread', ' ms', [90, 110, 130], [100, 100, 100], 1.1, 'level'],
  ['a steady 2%', ' MiB', [102, 102, 102], [100, 100, 100], 1.02, 'level'],
])('the comparison with a release judges %s', (_name, unit, ours, theirs, cost, verdict) => {
  const rounds = ours.map((value, n) => ({ ours: reportOf(value, unit), theirs: reportOf(theirs[n], unit) }))
  expect(compare(rounds)).toMatchObject([{ cost, verdict }])
})
