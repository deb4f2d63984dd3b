// For the viewer of a folder: when it was saved, whether it is whole, and its accounts.
import { urlUnder } from '../../format/account/url.ts'
import { count, printable } from '../../format/bytes/text.ts'
import { byId, dateOf, element } from './dom.ts'
import { jsonAt } from './gateway.ts'
import { linkTo } from './place.ts'
import { type Shown, Status } from './status.ts'
import { GATEWAY, SOURCE } from './verifier.ts'

/** An item of `/folder.json`. */
interface Account {
  did: string
  handle: string | null
  status: string
  records: number | null
  savedAt: string | null
  error: string | null
}

/** The answer of `/check.json`. */
type Verdict =
  | { isChecking: true }
  | {
      isChecking: false
      isComplete: boolean
      isSigned: boolean
      line: string
      savedAt: string | null
      faults: string[]
    }

const NOUN = SOURCE === 'backup' ? 'backup' : 'folder'

/** Each answer takes a while if the check is still running, so there is no need to pause. */
async function verdict(): Promise<Shown> {
  const found = await jsonAt<Verdict>(urlUnder(GATEWAY, 'check.json'))
  if (found.isChecking) return verdict()
  const { isComplete, isSigned, line, savedAt, faults } = found
  const date = savedAt ? `, as of ${dateOf(Date.parse(savedAt))}` : ''
  const lines = [line, ...faults].map(printable)
  if (isComplete && !isSigned)
    return { tone: 'warn', title: `This ${NOUN} is intact, but has no note of some keys`, lines }
  return isComplete
    ? { tone: 'good', title: `This ${NOUN} is complete${date}`, lines, folded: true }
    : { tone: 'warn', title: `This ${NOUN} is incomplete${date}`, lines }
}

function itemOf({ did, handle, status, records, savedAt, error }: Account): HTMLElement {
  const facts = savedAt
    ? [records !== null && count(records, 'record'), `saved ${dateOf(Date.parse(savedAt))}`]
    : ['never saved']
  const hints = [handle && did, facts.filter(Boolean).join(' · '), error && `Last error: ${error}`]
  const badge = status === 'active' ? [] : [element('span', { className: 'badge' }, printable(status))]
  return element(
    'li',
    {},
    element(
      'div',
      { className: 'row' },
      linkTo({ source: did, path: [] }, printable(handle ? `@${handle}` : did)),
      ...badge,
    ),
    ...hints.flatMap((hint) => (hint ? element('p', { className: 'hint' }, printable(hint)) : [])),
  )
}

export function showFolder(): void {
  const [listing, more] = [new Status('accounts-status'), byId<HTMLButtonElement>('more-accounts')]
  let cursor: string | undefined
  const listMore = (): Promise<void> =>
    listing.run({ doing: 'Reading the folder…', failed: 'The accounts could not be listed' }, async () => {
      more.disabled = true
      const url = urlUnder(GATEWAY, `folder.json?${new URLSearchParams(cursor ? { cursor } : {})}`)
      const page = await jsonAt<{ accounts: Account[]; cursor?: string }>(url).finally(
        () => (more.disabled = false),
      )
      byId('account-list').append(...page.accounts.map(itemOf))
      more.hidden = (cursor = page.cursor) === undefined
      return undefined
    })
  document.title = byId('site-name').textContent = `star-lite ${NOUN}`
  // It leads back to the list of accounts.
  byId<HTMLAnchorElement>('site-name').href = './'
  byId('site-purpose').textContent = `What this ${NOUN} holds, read from this machine with no network.`
  byId('accounts').hidden = false
  byId('drop').hidden = true
  more.addEventListener('click', () => void listMore())
  void listMore()

  const checking = new Status('folder-status')
  const check = (): void =>
    void checking.run(
      { doing: `Checking every file of the ${NOUN}…`, failed: `The ${NOUN} could not be checked` },
      verdict,
    )
  // A synced folder may hold the whole network.
  if (SOURCE === 'backup') return check()
  byId('check-folder').hidden = false
  byId('check-folder').addEventListener('click', check)
}
