import { decodeOnce, parseAccount } from '../../format/account/parse.ts'
import { element } from './dom.ts'

/** What the page is showing. Each has a URL. */
export interface Place {
  /** An account, or the number of a dropped file. */
  source: string | number | undefined
  /** `[]`, `[collection]` or `[collection, rkey]`. */
  path: string[]
  query?: string
  /** Whether the search is of every field. */
  everywhere?: boolean
  /** Of a collection's list, counted from 1. */
  page?: number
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

function paramsOfUrl(): URLSearchParams {
  return new URLSearchParams(location.hash.startsWith('#file=') ? location.hash.slice(1) : location.search)
}

/** The numbers of the files that the URL names. Several are named when they were chosen together. */
export function filesInUrl(): number[] {
  const params = paramsOfUrl()
  return params.get('account') ? [] : params.getAll('file').map(Number)
}

export function hrefOfFiles(numbers: number[]): string {
  return `./#${numbers.map((number) => `file=${number}`).join('&')}`
}

/** Throws if the URL's account is none. */
export function currentPlace(): Place {
  const params = paramsOfUrl()
  const [account, file] = [params.get('account'), params.get('file')]
  const place = account
    ? placeOf(account)
    : { source: file ? Number(file) : undefined, path: pathOf(params.get('path') ?? '') }
  const page = Math.max(Math.trunc(Number(params.get('page'))) || 1, 1)
  return { ...place, query: params.get('q') ?? '', everywhere: params.get('in') === 'all', page }
}

export function textOf({ source, path }: Place): string {
  const rest = path.map((part) => encodeURIComponent(part).replaceAll('%3A', ':')).join('/')
  return typeof source !== 'string' ? rest : rest ? `at://${source}/${rest}` : source
}

/** A place in a file is kept in the fragment, which a browser does not send, even on a reload. */
export function hrefOf(place: Place): string {
  const { source, query, everywhere, page = 1 } = place
  const params = new URLSearchParams(
    typeof source === 'string' ? { account: textOf(place) } : { file: String(source), path: textOf(place) },
  )
  if (query) params.set('q', query)
  if (everywhere) params.set('in', 'all')
  if (page > 1) params.set('page', String(page))
  const start = typeof source === 'string' ? '?' : './#'
  return start + String(params).replace(/%3A|%2F/g, decodeURIComponent)
}

export function linkTo(place: Place, ...content: (Node | string)[]): HTMLAnchorElement {
  return element('a', { href: hrefOf(place), className: 'place' }, ...content)
}
