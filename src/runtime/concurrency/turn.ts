let ending: Promise<void> | undefined

/**
 * Resolves once the event loop has read all that is ready. Those who wait then go on side by side, a step of each in
 * turn, so the code of a step is in the processor's caches for all but the first. For small repos that is a large saving.
 */
export function endOfTurn(): Promise<void> {
  return (ending ??= new Promise((resolve) =>
    setImmediate(() => {
      ending = undefined
      resolve()
    }),
  ))
}
