import { run } from '../../test/support/system.js'

/** Over 16 connections, each asking for zstd. `flags` are wrk's own. */
export async function requestsPerSecond(url, seconds, flags = []) {
  const { text } = await run('wrk', [
    '-t1',
    '-c16',
    `-d${seconds}s`,
    '-H',
    'Accept-Encoding: zstd',
    ...flags,
    url,
  ])
  const rate = Number(/Requests\/sec:\s*([\d.]+)/.exec(text)?.[1])
  if (!rate || /Non-2xx|Socket errors/.test(text)) throw new Error(`wrk met failures:\n${text}`)
  return rate
}
