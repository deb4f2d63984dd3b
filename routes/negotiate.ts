import { type Coding, CODINGS } from '../src/runtime/compression/compress.ts'
import { GatewayError } from '../src/runtime/errors.ts'
import { FORMAT_NAMES, FORMATS } from '../src/format/codecs/formats.ts'
import type { FormatName } from '../src/format/repo/archive.ts'

/** The names in an Accept or Accept-Encoding header, with their q-values. */
function weightsOf(header: string | undefined): Map<string, number> {
  const weights = new Map<string, number>()
  for (const item of header?.toLowerCase().split(',') ?? []) {
    const weight = parseFloat(/;\s*q\s*=\s*([\d.]+)/.exec(item)?.[1] ?? '')
    weights.set(item.split(';')[0].trim(), Number.isNaN(weight) ? 1 : Math.min(weight, 1))
  }
  return weights
}

/** The heaviest offer that is not refused. The first wins a tie. */
function heaviest<T>(offers: readonly T[], weightOf: (offer: T) => number | undefined): T | undefined {
  let best: T | undefined
  let bestWeight = 0
  for (const offer of offers) {
    const weight = weightOf(offer) ?? 0
    if (weight > bestWeight) [best, bestWeight] = [offer, weight]
  }
  return best
}

/**
 * A type that is named beats any wildcard. A header that names none gets `fallback`, even if it asks only for
 * something else: unmodified atproto clients send all sorts.
 */
export function chooseType(header: string | undefined, offers: readonly string[], fallback: string): string {
  const weights = weightsOf(header)
  const wildcard = weights.get('application/*') ?? weights.get('*/*')
  const chosen =
    heaviest(offers, (type) => weights.get(type)) ??
    (wildcard === 0 ? undefined : [fallback, ...offers].find((type) => !weights.has(type)))
  if (chosen !== undefined) return chosen
  throw new GatewayError('NotAcceptable', `the Accept header refuses all of ${offers.join(', ')}`)
}

const MEDIA_TYPES = FORMAT_NAMES.map((name) => FORMATS[name].mediaType)

export function chooseFormat(header: string | undefined, fallback: FormatName): FormatName {
  return FORMAT_NAMES[MEDIA_TYPES.indexOf(chooseType(header, MEDIA_TYPES, FORMATS[fallback].mediaType))]
}

export function chooseCoding(header: string | undefined): Coding {
  const weights = weightsOf(header)
  const weightOf = (coding: Coding): number | undefined => weights.get(coding) ?? weights.get('*')
  const chosen = heaviest(CODINGS, weightOf) ?? (weightOf('identity') === 0 ? undefined : 'identity')
  if (chosen !== undefined) return chosen
  throw new GatewayError('NotAcceptable', `the Accept-Encoding header refuses all of ${CODINGS.join(', ')}`)
}
