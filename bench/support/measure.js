export function percentile(values, share) {
  return values.toSorted((a, b) => a - b)[Math.ceil(values.length * share) - 1]
}

export function median(values) {
  return percentile(values, 0.5)
}

/** The result, and the milliseconds that it took. */
export async function timed(work) {
  const start = performance.now()
  const result = await work()
  return { ms: performance.now() - start, result }
}

/** Each contender's median over the rounds. They take turns, so that a change in the machine's load falls on all. */
export async function medians(rounds, contenders) {
  const samples = Object.fromEntries(Object.keys(contenders).map((name) => [name, []]))
  for (let round = 0; round < rounds; round++) {
    for (const [name, measure] of Object.entries(contenders)) {
      samples[name].push(await measure())
    }
  }
  return Object.fromEntries(Object.entries(samples).map(([name, values]) => [name, median(values)]))
}

/** A contender that gives the milliseconds of one run. Quick work is repeated, as one run of it is mostly noise. */
export function timeOf(work, atLeast = 0) {
  return async () => {
    const times = []
    for (const end = performance.now() + atLeast; times.length === 0 || performance.now() < end;) {
      times.push((await timed(work)).ms)
    }
    return median(times)
  }
}

/** Runs the work on every item, so many at a time, and gives the results in order. */
export async function inParallel(items, width, work) {
  const results = []
  let next = 0
  const lane = async () => {
    while (next < items.length) {
      const index = next++
      results[index] = await work(items[index])
    }
  }
  await Promise.all(Array.from({ length: width }, lane))
  return results
}
