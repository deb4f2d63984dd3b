import { isValidNsid } from '@atproto/syntax'
import { FetchError, request } from '../browser/request.ts'
import { formatSize } from '../../format/bytes/text.ts'
import { fileStem } from '../../format/codecs/formats.ts'
import { element } from './dom.ts'
import { repoUrl } from './gateway.ts'
import { stalenessOf } from './staleness.ts'
import { newRegion, Status, type Work } from './status.ts'
import { GATEWAY } from './verifier.ts'

function command(line: string): HTMLElement {
  const code = element('code', {}, line)
  const button = element('button', { type: 'button', ariaLive: 'polite' }, 'Copy')
  const copy = async (): Promise<void> => {
    try {
      await navigator.clipboard.writeText(line)
      button.textContent = 'Copied'
    } catch {
      // A page that is not served over HTTPS has no clipboard.
      getSelection()?.selectAllChildren(code)
      button.textContent = 'Selected'
    }
    setTimeout(() => (button.textContent = 'Copy'), 1500)
  }
  button.addEventListener('click', () => void copy())
  return element('li', {}, code, button)
}

function curlLine(url: URL, flags = ''): HTMLElement {
  return command(`curl -fOJ ${flags}'${url.href.replaceAll("'", '%27')}'`)
}

/** A browser keeps a large blob on its disk. The length of a body with a content coding is not that of what is read. */
function blobOf({ body, headers }: Response, progress: Work['progress']): Promise<Blob> {
  const length = headers.has('content-encoding') ? 0 : Number(headers.get('content-length'))
  let received = 0
  const counter = new TransformStream<Uint8Array, Uint8Array>({
    transform(chunk, output) {
      received += chunk.length
      if (length > 0) progress(received / length)
      output.enqueue(chunk)
    },
  })
  return new Response(body?.pipeThrough(counter), { headers }).blob()
}

/** The page fetches the file itself, since a plain link that fails tells it nothing. */
function download(url: URL, regions: HTMLElement): Promise<void> {
  const region = newRegion()
  // An earlier download goes on, and so does its report.
  for (const earlier of regions.querySelectorAll(':scope > :not(:has(progress))')) earlier.remove()
  regions.append(region)
  return new Status(region).run(
    { doing: 'Downloading…', failed: 'The download failed' },
    async ({ progress }) => {
      const response = await request(url)
      const blob = await blobOf(response, progress).catch((cause: unknown) => {
        throw new FetchError('BrokenOff', 'the download broke off, and nothing was saved', { cause })
      })
      const [, name = 'repo'] =
        /filename="(.+)"/.exec(response.headers.get('content-disposition') ?? '') ?? []
      const [link, staleness] = [saveBlob(blob, name), stalenessOf(response.headers)]
      return staleness
        ? { tone: 'warn', title: 'Downloaded, but this copy is stale', lines: [staleness, link] }
        : { tone: 'notice', title: 'Downloaded', lines: [link] }
    },
  )
}

function verifyAdvice(did: string, collection: string): HTMLElement[] {
  const files = fileStem({ did, rev: '*' }, [collection])
  return [
    element(
      'p',
      { className: 'hint advice' },
      'A slice is only part of a repo, so name its collection to verify it:',
    ),
    element('ul', { className: 'commands' }, command(`star-lite verify ${files} --collection ${collection}`)),
  ]
}

/** Endings and labels, the smallest first. A slice of STAR-lite has no signature, so none is offered. */
const WHOLE = [
  ['.star-lite.zst', 'STAR-lite + zstd'],
  ['.star.zst', 'STAR-L0 + zstd'],
  ['.car', 'CAR'],
]
const SIGNED_SLICES = WHOLE.slice(1)

/** Links and curl lines for a repo, or for one collection. The gateway cuts no slice for a name that is not an NSID. */
export function downloadsOf(did: string, collection?: string): HTMLElement[] {
  if (collection !== undefined && !isValidNsid(collection))
    return [
      element('p', { className: 'hint' }, 'This name is not an NSID, so it comes only with the whole repo.'),
    ]
  const formats = collection ? SIGNED_SLICES : WHOLE
  const urlOf = (ending: string): URL =>
    repoUrl(GATEWAY, did, collection ? `${ending}?collection=${collection}` : ending)
  const links = formats.map(([ending, label], index) =>
    element(
      'a',
      { className: index === 0 ? 'button primary' : 'button', href: urlOf(ending).href, download: '' },
      label,
    ),
  )
  const regions = element('div', {})
  for (const link of links) {
    link.addEventListener('click', (event) => {
      if (event.ctrlKey || event.metaKey || event.shiftKey) return
      event.preventDefault()
      void download(new URL(link.href), regions)
    })
  }
  return [
    element('div', { className: 'row wrap' }, ...links),
    regions,
    element(
      'ul',
      { className: 'commands' },
      curlLine(urlOf(formats[0][0])),
      curlLine(urlOf('.car'), '--compressed '),
    ),
    ...(collection ? verifyAdvice(did, collection) : []),
  ]
}

/** Links whose blobs are still held. */
const saved = new Set<HTMLAnchorElement>()

/** Saves the blob, and gives a link that saves it again for as long as it is on the page. */
export function saveBlob(blob: Blob, name: string): HTMLElement {
  for (const link of saved) {
    if (link.isConnected) continue
    URL.revokeObjectURL(link.href)
    saved.delete(link)
  }
  const href = URL.createObjectURL(blob)
  const link = element('a', { href, download: name }, `${name} (${formatSize(blob.size)})`)
  saved.add(link)
  link.click()
  return link
}
