// The line that `backup` and `verify` end with.
import { isoTime } from '../../format/bytes/text.ts'

/** `lacks` is what keeps it from being complete, and `holds` what is there. Any that is false is left out. */
export function completenessLine(
  lacks: (string | false)[],
  holds: (string | false)[],
  time: number | undefined,
): string {
  const [lacking, held] = [lacks, holds].map((parts) => parts.filter(Boolean).join(', '))
  const date = isoTime(time)?.replace(/\.\d+/, '')
  const contents = `${held}${date ? `, as of ${date}` : ''}.`
  return lacking ? `Incomplete: ${lacking}. Saved: ${contents}` : `Complete: ${contents}`
}
