import { BATCH_SIZE, ByteWriter } from '../bytes/buffers.ts'
import { repoTooLarge } from '../repo/limits.ts'
import { type TreeVisitor, type Walk, Walker } from './walker.ts'

/**
 * Walks ahead, only to add up the records, and throws if they are over the limit. It yields now and then, so that its
 * thread can do other work. The source is left as another walk needs it.
 */
export async function* measureTree(walk: Walk): AsyncGenerator<void, void> {
  const out = new ByteWriter()
  let total = 0
  const visitor: TreeVisitor = {
    out,
    node() {},
    record(node, entry, data) {
      const size = node.key(entry).length + data.length
      // Nothing is written, but a full batch is what makes the walker pause.
      out.length += Math.min(size, BATCH_SIZE)
      if ((total += size) > walk.limits.maxRepoSize) throw repoTooLarge('the output', walk.limits)
    },
  }
  const walker = new Walker({ ...walk, tally: undefined }, visitor)
  for (let state; (state = walker.run()) !== 'done'; out.length = 0) {
    if (state === 'pending') await walk.source.more()
    else yield
  }
}
