import { isValidNsid } from '@atproto/syntax'
import { formatSize } from '../format/bytes/text.ts'
import { element } from './dom.ts'
import { repoUrl } from './gateway.ts'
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

export function downloadLink(url: URL, label: string, className = 'button'): HTMLElement {
  return element('a', { className, href: url.href, download: '' }, label)
}

export function curlLine(url: URL, flags = ''): HTMLElement {
  return command(`curl -fOJ ${flags}'${url.href.replaceAll("'", '%27')}'`)
}

/** A collection's signed slices. The gateway cuts none for a name that is not an NSID. */
export function sliceDownloads(did: string, collection: string): HTMLElement[] {
  if (!isValidNsid(collection))
    return [
      element('p', { className: 'hint' }, 'This name is not an NSID, so it comes only with the whole repo.'),
    ]
  const urlOf = (ending: string): URL => repoUrl(GATEWAY, did, `${ending}?collection=${collection}`)
  return [
    element(
      'div',
      { className: 'row wrap' },
      downloadLink(urlOf('.star.zst'), 'STAR-L0 + zstd'),
      downloadLink(urlOf('.car'), 'CAR'),
    ),
    element('ul', { className: 'commands' }, curlLine(urlOf('.star.zst'))),
  ]
}

let lastBlob = ''

/** Saves the blob, and gives a link that saves it again. */
export function saveBlob(blob: Blob, name: string): HTMLElement {
  URL.revokeObjectURL(lastBlob)
  lastBlob = URL.createObjectURL(blob)
  const link = element('a', { href: lastBlob, download: name }, `${name} (${formatSize(blob.size)})`)
  link.click()
  return link
}
