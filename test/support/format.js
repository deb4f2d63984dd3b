import { buffer } from 'node:stream/consumers'
import { CarBlockIterator } from '@ipld/car'
import { convertRepo, FormatError } from '../../src/index.ts'

export function convert(source, to, options, api = { convertRepo }) {
  return buffer(api.convertRepo(source, { to, ...options }))
}

/** The blocks in the order of the file, as @ipld/car reads them. */
export async function blocksOf(car) {
  return Array.fromAsync(await CarBlockIterator.fromBytes(car))
}

/** The `FormatError` with which the work fails. Success, or any other error, is thrown. */
export async function faultOf(work, what = 'the input') {
  const error = await work.then(
    () => new Error(`${what} passed`),
    (thrown) => thrown,
  )
  if (error instanceof FormatError) return error
  throw error
}

export function flipped(bytes, at, mask = 1) {
  const copy = Buffer.from(bytes)
  copy[at < 0 ? copy.length + at : at] ^= mask
  return copy
}
