// Our figures beside a release's. Each round gives one of each, taken one after the other.
import { median } from './measure.js'
import { figure, Report, table } from './report.js'

/** A few rounds may agree by chance, so no figure's noise is taken to be less. */
const LEAST_NOISE = 0.03

/** Keeps only the figures that a row gives for the build that it measures. */
export class OwnFigures extends Report {
  figures = new Map()
  lacks = []

  own(work, value, unit) {
    if (!(value > 0)) throw new Error(`${work} was measured as ${value}`)
    this.figures.set(work, { value, unit })
  }

  row() {}

  unmeasured(work, reason) {
    this.lacks.push(`${work}: ${reason}`)
  }
}

/**
 * A line for each figure of the rounds, which are pairs of `OwnFigures`. A cost is our time or memory over the
 * release's, so for a rate it is the inverse. The noise is half the range of the rounds' costs.
 */
export function compare(rounds) {
  return Array.from(rounds[0].ours.figures, ([work, { unit }]) => {
    const [ours, theirs] = ['ours', 'theirs'].map((side) =>
      rounds.map((round) => round[side].figures.get(work).value),
    )
    const costs = ours.map((value, round) =>
      unit.endsWith('/s') ? theirs[round] / value : value / theirs[round],
    )
    const cost = median(costs)
    const range = costs.length > 1 ? Math.max(...costs) - Math.min(...costs) : Infinity
    const noise = Math.max(range / 2, LEAST_NOISE)
    const verdict = Math.abs(cost - 1) <= noise ? 'level' : cost > 1 ? 'worse' : 'better'
    return {
      work,
      unit,
      ours: median(ours),
      theirs: median(theirs),
      cost,
      noise,
      rounds: rounds.length,
      verdict,
    }
  })
}

export function comparisonTable(commit, lines) {
  return table(
    ['Work', 'Ours', commit, 'Cost', 'Noise', 'Rounds', 'Verdict'],
    lines.map(({ work, unit, ours, theirs, cost, noise, rounds, verdict }) => [
      work,
      figure(ours) + unit,
      figure(theirs) + unit,
      `${cost.toFixed(2)}×`,
      rounds > 1 ? `±${noise.toFixed(2)}` : 'unknown',
      rounds,
      rounds > 1 ? verdict.replace('worse', '**worse**') : '',
    ]),
  )
}
