import { expect, test } from 'vitest'
import { Scratch } from '../../src/format/spill/scratch.ts'

const take = (scratch, count) => Array.from({ length: count }, () => scratch.takePage().fill(7))
const giveBack = (scratch, pages) => pages.forEach((page) => scratch.returnPage(page))
const alive = (pages) => pages.filter((page) => !page.buffer.detached).length

test('a page is freed once no job has taken it for a whole period', () => {
  const scratch = new Scratch()
  const [held, ...burst] = take(scratch, 11)
  giveBack(scratch, burst)
  scratch.freeIdlePages()
  expect(alive(burst)).toBe(10)

  giveBack(scratch, take(scratch, 3))
  scratch.freeIdlePages()
  expect(alive(burst)).toBe(3)

  scratch.freeIdlePages()
  expect(alive(burst)).toBe(0)
  expect([held.length, held.at(-1)]).toEqual([scratch.pageSize, 7])
  expect(alive(take(scratch, 11))).toBe(11)
})
