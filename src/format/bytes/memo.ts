/** Remembers the results for the last texts or so, for work that one account asks for many times in a row. */
export function memoized<Result>(compute: (text: string) => Result, size = 256): (text: string) => Result {
  let results = new Map<string, Result>()
  return (text) => {
    if (results.has(text)) return results.get(text) as Result
    if (results.size === size) results = new Map()
    const result = compute(text)
    results.set(text, result)
    return result
  }
}
