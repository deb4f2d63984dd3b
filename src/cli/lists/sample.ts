/** Enough to tell a list's layout by, even if a column is mostly empty. */
const SAMPLE_ITEMS = 1000
const SAMPLE_LENGTH = 1 << 17

/** The first items, which are taken out of `items`. `lengthOf` counts an item's characters. */
export async function sampleOf<T>(
  items: AsyncIterator<T, void>,
  lengthOf: (item: T) => number,
  isEnough: (sample: T[]) => boolean = () => false,
): Promise<T[]> {
  const sample: T[] = []
  for (let length = 0; sample.length < SAMPLE_ITEMS && length < SAMPLE_LENGTH && !isEnough(sample);) {
    const next = await items.next()
    if (next.done) break
    sample.push(next.value)
    length += lengthOf(next.value)
  }
  return sample
}

/** Puts a sample back in front of the rest. */
export async function* rejoined<T>(sample: T[], rest: AsyncIterable<T>): AsyncGenerator<T, void> {
  yield* sample
  yield* rest
}
