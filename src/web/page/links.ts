// Which of a record's strings become links. A link's text is always the whole address that it leads to.
import { element } from './dom.ts'
import { linkTo, type Place, placeOf, textOf } from './place.ts'

/** Where the records come from: an account as it was named, or the number of a file; and their DID. */
export interface Home {
  source: string | number
  did: string | undefined
}

const MAX_ADDRESS = 2000
/** An address in running text ends at a space, and the punctuation after it is not part of it. */
const IN_TEXT = /((?:https?|at):\/\/[^\s<>"]+)/
const PUNCTUATION = ".,;:!?'’”)]}"

/** The URL as a browser reads it, with a host in other scripts spelled out in punycode. */
function webAddress(text: string): string | undefined {
  const url = /^https?:\/\/\S+$/i.test(text) && URL.canParse(text) ? new URL(text) : undefined
  // In https://bank.example@other.example, what looks like the host is a user name.
  return url && !url.username && !url.password ? url.href : undefined
}

/** What is typed into the page is read leniently. What a record holds has to name its place exactly. */
function exactPlace(text: string): Place | undefined {
  if (!/^(at:\/\/|did:)/.test(text)) return undefined
  try {
    const place = placeOf(text)
    return [textOf(place), `at://${textOf(place)}`].includes(text) ? place : undefined
  } catch {
    return undefined
  }
}

/**
 * The element for an address, if the text is one. With `asWritten`, only if the text needs no respelling to show where
 * it leads. In a file, an address that leads out of the file is not a link, since following it would send it.
 */
export function addressView(text: string, home: Home, asWritten = false): HTMLElement | undefined {
  if (text.length > MAX_ADDRESS) return undefined
  const place = exactPlace(text)
  const href = place ? undefined : webAddress(text)
  if (!place && (!href || (asWritten && href !== text && href !== `${text}/`))) return undefined
  const shown = asWritten ? text : (href ?? text)
  const view =
    place && place.source === home.did
      ? linkTo({ ...place, source: home.source }, shown)
      : typeof home.source === 'number'
        ? element('span', {}, shown)
        : place
          ? linkTo(place, shown)
          : element('a', { href, rel: 'noreferrer noopener nofollow ugc' }, shown)
  view.classList.add('address')
  return view
}

/** Running text, with the addresses that it spells out in full. */
export function textView(text: string, home: Home): (Node | string)[] {
  return text.split(IN_TEXT).flatMap((part, index) => {
    if (index % 2 === 0 || /\.\.\.|…/.test(part)) return part
    let end = part.length
    while (PUNCTUATION.includes(part[end - 1]) && !(part[end - 1] === ')' && part.includes('('))) end--
    const view = addressView(part.slice(0, end), home, true)
    return view ? [view, part.slice(end)] : part
  })
}
