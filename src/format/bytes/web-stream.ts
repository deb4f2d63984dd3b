/** A stream that pulls from the generator, and ends it when cancelled. */
export function toWebStream(
  chunks: AsyncGenerator<Uint8Array, void>,
  onError?: (error: unknown) => void,
): ReadableStream<Uint8Array> {
  return new ReadableStream<Uint8Array>(
    {
      async pull(controller) {
        try {
          const next = await chunks.next()
          if (next.done) controller.close()
          else controller.enqueue(next.value)
        } catch (error) {
          onError?.(error)
          throw error
        }
      },
      async cancel() {
        await chunks.return()
      },
    },
    { highWaterMark: 0 },
  )
}
