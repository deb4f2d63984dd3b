// A record's pictures and videos, from the backup's own blobs.
import { urlUnder } from '../../format/account/url.ts'
import { element } from './dom.ts'
import type { Media } from './media.ts'
import { GATEWAY } from './verifier.ts'

function figureOf({ kind, cid, alt }: Media, did: string): HTMLElement {
  const src = urlUnder(GATEWAY, `xrpc/com.atproto.sync.getBlob?${new URLSearchParams({ did, cid })}`).href
  const player =
    kind === 'image'
      ? element('img', { loading: 'lazy', src, alt })
      : element('video', { src, controls: true, preload: 'metadata', ariaLabel: alt || 'Video' })
  const shown =
    kind === 'image' ? element('a', { href: src, ariaLabel: alt ? null : 'Picture' }, player) : player
  const explain = async (): Promise<void> => {
    const { status } = await fetch(src, { method: 'HEAD' }).catch(() => ({ status: 0 }))
    const reason =
      {
        200: 'is saved, but is of a kind that is not shown here',
        404: 'is not in the backup',
        502: 'has changed since it was saved',
      }[status] ?? 'could not be loaded'
    const save = status === 200 ? [' ', element('a', { href: src, download: cid }, 'Download it')] : []
    shown.replaceWith(
      element(
        'p',
        { className: 'absent' },
        `This ${kind === 'image' ? 'picture' : 'video'} ${reason}.`,
        ...save,
      ),
    )
  }
  player.addEventListener('error', () => void explain())
  return element('figure', {}, shown, ...(alt ? [element('figcaption', { dir: 'auto' }, alt)] : []))
}

export function mediaView(media: Media[], did: string): HTMLElement {
  return element('div', { className: 'media' }, ...media.map((each) => figureOf(each, did)))
}
