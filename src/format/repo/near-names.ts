import { printable, quote } from '../bytes/text.ts'

export const WELL_KNOWN = [
  'actor.profile',
  'feed.like',
  'feed.post',
  'feed.repost',
  'graph.block',
  'graph.follow',
].map((name) => `app.bsky.${name}`)

export function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index)
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1]
    for (let j = 0; j < b.length; j++)
      next.push(Math.min(next[j] + 1, row[j + 1] + 1, row[j] + Number(a[i] !== b[j])))
    row = next
  }
  return row[b.length]
}

/** How far what was typed is from the name, from its last word, or as a prefix from its start. */
function distance(typed: string, name: string): number {
  if (typed.endsWith('.*')) return editDistance(typed.slice(0, -1), name.slice(0, typed.length - 1))
  const [a, b] = [typed, name].map((each) => each.slice(each.lastIndexOf('.') + 1))
  return Math.min(editDistance(typed, name), editDistance(a, b) + (typed.includes('.') ? 2 : 0))
}

function nearest(typed: string, names: string[]): string[] {
  const ranked = names
    .filter((name) => name !== typed && name.length < 320)
    .map((name) => ({ name, far: distance(typed.slice(0, 320).toLowerCase(), name.toLowerCase()) }))
    .filter(({ far }) => far <= Math.min(3, typed.length / 2))
    .sort((a, b) => a.far - b.far)
  return ranked
    .filter(({ far }) => far <= ranked[0].far + 1)
    .slice(0, 3)
    .map(({ name }) => name)
}

/** A sentence for a collection that was named and has no records. `present` are those that are known to have some. */
export function noRecordsIn(typed: string, present: Iterable<string>): string {
  const near = [[...present], WELL_KNOWN]
    .map((names) => nearest(typed, names))
    .find(({ length }) => length > 0)
  return `there are no records in ${quote(typed, 320)}${near ? `: did you mean ${near.map(printable).join(' or ')}?` : ''}`
}
