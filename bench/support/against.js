// Runs rows on our build and on a release's in turns, with no peers.
import { compare, comparisonTable, OwnFigures } from './comparison.js'
import { OURS } from './release.js'
import { Stage } from './stage.js'

async function measure(row, build, lasting, context) {
  const report = new OwnFigures()
  const stage = await new Stage({ build, lasting, hasPeers: false }).open()
  try {
    await row({ ...context, report, stage })
  } finally {
    await stage.close()
  }
  return report
}

async function roundsOf(row, theirs, context) {
  const { turns, moreTurns } = context.scale
  const builds = { ours: OURS, theirs }
  const lasting = new Stage()
  const rounds = []
  const playUpTo = async (count) => {
    while (rounds.length < count) {
      const round = {}
      for (const side of rounds.length % 2 ? ['ours', 'theirs'] : ['theirs', 'ours'])
        round[side] = await measure(row, builds[side], lasting, context)
      rounds.push(round)
    }
  }
  try {
    await playUpTo(turns)
    // Among so many figures, a few look worse by chance.
    if (compare(rounds).some(({ verdict }) => verdict === 'worse')) await playUpTo(turns + moreTurns)
  } finally {
    await lasting.close()
  }
  return rounds
}

/** `rows` are pairs of a name and a row. Gives the Markdown, whether a row failed, and whether a figure is worse. */
export async function runAgainst(commit, theirs, rows, context) {
  const lines = []
  const lacks = []
  let failed = false
  for (const [name, row] of rows) {
    const start = performance.now()
    try {
      const rounds = await roundsOf(row, theirs, context)
      lines.push(...compare(rounds))
      lacks.push(...rounds[0].ours.lacks)
    } catch (error) {
      console.error(error)
      lacks.push(`${name}: it failed`)
      failed = true
    }
    console.error(`${name}: ${Math.round((performance.now() - start) / 1000)} s`)
  }
  const text = [comparisonTable(commit, lines), ...lacks.map((lack) => `Not compared: ${lack}.`)].join('\n\n')
  return { text, failed, isWorse: lines.some(({ verdict }) => verdict === 'worse') }
}
