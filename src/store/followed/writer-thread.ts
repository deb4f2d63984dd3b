// What the thread of a mirror's writer runs.
import { parentPort, workerData } from 'node:worker_threads'
import { free } from '../../format/bytes/buffers.ts'
import { describeFault, LocalWriter, type Order } from './writer-port.ts'
import type { WriterSettings } from './writer.ts'

const writer = new LocalWriter(workerData as WriterSettings)

/** This thread makes too few objects to set off the collections that would free its buffers. */
function freeBuffersOf(order: Order): void {
  for (const write of 'writes' in order ? order.writes : [])
    for (const cell of write)
      if (cell instanceof Uint8Array && cell.buffer.byteLength > 0) free(new Uint8Array(cell.buffer))
}

parentPort?.on('message', (order: Order) => {
  void writer.send(order).then(
    () => parentPort?.postMessage(undefined),
    (error: unknown) => parentPort?.postMessage(describeFault(error)),
  )
  freeBuffersOf(order)
})
