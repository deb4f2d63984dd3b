// What the gateway's headers say about how current a copy is.

const UNITS: [name: string, seconds: number][] = [
  ['day', 86_400],
  ['hour', 3600],
  ['minute', 60],
]

function durationOf(seconds: number): string {
  const [unit, size] = UNITS.find(([, size]) => seconds >= size) ?? ['second', 1]
  return Math.floor(seconds / size).toLocaleString('en', { style: 'unit', unit, unitDisplay: 'long' })
}

/** If the gateway calls its answer stale, a warning that says how old it is. */
export function stalenessOf(headers: Headers): string | undefined {
  if (!/star-lite; hit; detail=stale/.test(headers.get('cache-status') ?? '')) return undefined
  const age = Number(headers.get('age'))
  const since = age > 0 ? ` for at least ${durationOf(age)}` : ''
  return `The account’s PDS has not confirmed the gateway’s copy${since}, so it may lack newer changes.`
}

/** Whether the gateway answered from its cache, without asking the PDS. */
export function isUnconfirmed(headers: Headers): boolean {
  return /star-lite; hit(?!; detail=revalidated)/.test(headers.get('cache-status') ?? '')
}
