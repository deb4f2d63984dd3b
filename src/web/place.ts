import { decodeOnce, parseAccount } from '../format/account/parse.ts'
import { element } from './dom.ts'

/** What the page is showing. Each has a URL. */
export interface Place {
  /** An account, or the number of a dropped file. */
  source: string | number | undefined
  /** `[]`, `[collection]` or `[collection, rkey]`. */
  path: string[]
  query?: string
}

/** What Bluesky's links call a collection. */
const IN_LINKS = new Map([
  ['post', 'app.bsky.feed.post'],
  ['lists', 'app.bsky.graph.list'],
  ['feed', 'app.bsky.feed.generator'],
])

function pathOf(text: string): string[] {
  const [collection, ...rest] = text.split('/')
  return [collection, rest.join('/')].filter(Boolean).map(decodeOnce)
}

/** From an account in any form, an `at://` URI or a link to a post. */
export function placeOf(typed: string): Place {
  const source = parseAccount(typed)
  const text = typed.replace(/\p{Cf}/gu, '').trim()
  const plain = (/^at%3A/i.test(text) ? decodeOnce(text) : text).replace(/[?#].*/s, '').replace(/\/+$/, '')
  const [, kind = '', rkey] = /\/profile\/[^/]+\/(\w+)\/([^/]+)/.exec(plain) ?? []
  const collection = IN_LINKS.get(kind)
  return {
    source,
    path: collection ? [collection, rkey] : pathOf(/(?:^|\/)at:?\/\/?[^/]+\/(.*)/is.exec(plain)?.[1] ?? ''),
  }
}

/** Throws if the URL's account is none. */
export function currentPlace(): Place {
  const params = new URLSearchParams(location.search)
  const [account, file] = [params.get('account'), params.get('file')]
  const place = account
    ? placeOf(account)
    : { source: file ? Number(file) : undefined, path: pathOf(params.get('path') ?? '') }
  return { ...place, query: params.get('q') ?? '' }
}

export function textOf({ source, path }: Place): string {
  const rest = path.map((part) => encodeURIComponent(part).replaceAll('%3A', ':')).join('/')
  return typeof source !== 'string' ? rest : rest ? `at://${source}/${rest}` : source
}

export function hrefOf(place: Place): string {
  const { source, query } = place
  const params = new URLSearchParams(
    typeof source === 'string' ? { account: textOf(place) } : { file: String(source), path: textOf(place) },
  )
  if (query) params.set('q', query)
  return `?${String(params).replace(/%3A|%2F/g, decodeURIComponent)}`
}

export function linkTo(place: Place, ...content: (Node | string)[]): HTMLAnchorElement {
  return element('a', { href: hrefOf(place), className: 'place' }, ...content)
}
