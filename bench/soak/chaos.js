import { setTimeout } from 'node:timers/promises'

/** Takes a replica or any Redis down about every `period` seconds, and brings it back. Counts what it did. */
export async function disturb(replicas, redis, random, period, signal) {
  const events = {}
  const wait = () =>
    setTimeout(period * 1000 * (0.25 + random.next() / 2), true, { signal }).catch(() => false)
  for (let round = 0; await wait(); round++) {
    const [name, server, how] = [
      ['replica killed', random.pick(replicas), 'SIGKILL'],
      ['Redis killed', redis, 'SIGKILL'],
      ['replica killed', random.pick(replicas), 'SIGKILL'],
      ['replica stopped', random.pick(replicas), 'SIGTERM'],
    ][round % 4]
    if (!server) continue
    events[name] = (events[name] ?? 0) + 1
    await server.stop(how)
    await wait()
    await server.start()
  }
  return events
}
