/**
 * Works through the items, `width` at a time. After a failure no more are begun. It rejects with the first failure, but
 * only once all that had begun have ended, so nothing is still running when the caller cleans up.
 */
export async function inLanes<T>(
  items: Iterable<T>,
  width: number,
  work: (item: T) => Promise<unknown>,
): Promise<void> {
  const left = items[Symbol.iterator]()
  let failure: { error: unknown } | undefined
  const lane = async (): Promise<void> => {
    for (let next; !failure && !(next = left.next()).done;) await work(next.value)
  }
  await Promise.all(
    Array.from({ length: width }, () => lane().catch((error: unknown) => (failure ??= { error }))),
  )
  if (failure) throw failure.error
}
