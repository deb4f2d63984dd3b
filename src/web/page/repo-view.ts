import { isValidNsid } from '@atproto/syntax'
import { isDid } from '../../format/account/parse.ts'
import { printable } from '../../format/bytes/text.ts'
import { collectionList } from './collection-list.ts'
import { countDeleted } from './deleted.ts'
import { byId, dateOf, element } from './dom.ts'
import { downloadsOf } from './downloads.ts'
import { describeRepo, identityOf, isOfFolder, type Repo, sizesOf } from './gateway.ts'
import { checkedName, knownName } from './handles.ts'
import { sizeBars } from './size-chart.ts'
import { stalenessOf } from './staleness.ts'
import { type Shown, Status } from './status.ts'
import { currentTrust, GATEWAY, SOURCE, Verifier } from './verifier.ts'

/** Beside its collection's name, a record in STAR-lite takes a slash, a TID and two lengths. */
const ENTRY_OVERHEAD = 17

/** Near enough to the size of the repo's STAR-lite for a progress bar. */
function roughSize({ collections }: Repo): number {
  return Object.entries(collections).reduce(
    (total, [name, { records, bytes }]) => total + bytes + records * (name.length + ENTRY_OVERHEAD),
    1,
  )
}

function showName(name: string, did: string): void {
  document.title = byId('repo-title').textContent = name
  byId('repo-did').textContent = name === did ? '' : did
}

function showContents(repo: Repo, account: string): void {
  const facts = [
    ['PDS', repo.pds ?? 'unknown'],
    ['Rev', repo.rev ?? 'none'],
    ['Commit', repo.commit],
    ['Records', repo.records.toLocaleString('en')],
  ]
  byId('facts').replaceChildren(
    ...facts.flatMap(([name, value]) => [element('dt', {}, name), element('dd', {}, printable(value))]),
  )
  byId('collections').replaceChildren(collectionList(account, repo.collections))
  const part = byId<HTMLSelectElement>('part')
  const names = Object.keys(repo.collections).filter((name): boolean => isValidNsid(name))
  const whole = repo.slices ? [] : [new Option('The whole repo', '')]
  byId('sizes-box').hidden = byId('verify-row').hidden = repo.slices !== undefined
  part.replaceChildren(...whole, ...names.map((name) => new Option(name)))
  const offer = (): void =>
    byId('downloads').replaceChildren(
      ...(part.length > 0 ? downloadsOf(repo.did, part.value || undefined) : []),
    )
  part.onchange = offer
  offer()
  byId('contents').hidden = false
}

/** For a folder's account: adds the counts of its deleted records, and says when it was saved and how it stands. */
async function withDeleted(repo: Repo, account: string, signal: AbortSignal): Promise<Shown> {
  const { did, status = 'active', slices, confirmedAt } = repo
  const { collections, unread } = await countDeleted(GATEWAY, did, signal)
  signal.throwIfAborted()
  if (Object.keys(collections).length > 0)
    byId('collections').replaceChildren(collectionList(account, repo.collections, collections))
  const lines = [
    ...(status === 'active' ? [] : [`The account has gone since: it is ${status}.`]),
    ...(slices ? [`The folder keeps only ${slices.join(', ')}.`] : []),
    ...unread.map(({ file, reason }) => `The deleted records in ${file} are left out: ${reason}.`),
  ]
  const title = confirmedAt ? `Saved ${dateOf(Date.parse(confirmedAt))}` : 'Saved'
  return { tone: unread.length > 0 ? 'warn' : 'notice', title, lines: lines.map(printable) }
}

/** An account: who it is at once, its collections and downloads once the gateway has its repo, its sizes on request. */
export class RepoView {
  readonly #lookup: Status
  readonly #fetching = new Status('repo-status')
  readonly #measuring = new Status('sizes-status')
  readonly #verification = new Status('verify-status')
  readonly #sizes = byId<HTMLDetailsElement>('sizes-box')

  constructor(lookup: Status) {
    this.#lookup = lookup
  }

  dropVerdict(): void {
    this.#verification.clear()
  }

  hide(): void {
    byId('repo').hidden = byId('contents').hidden = true
    for (const status of [this.#fetching, this.#verification]) status.clear()
    this.#dropSizes()
  }

  #dropSizes(): void {
    this.#measuring.clear()
    this.#sizes.open = false
    byId('sizes').replaceChildren()
  }

  async show(account: string): Promise<void> {
    let filling: Promise<void> | undefined
    const wording = { doing: 'Looking up the account…', failed: 'The account could not be looked up' }
    await this.#lookup.run(wording, async ({ signal }) => {
      const describing = describeRepo(GATEWAY, account, signal)
      // The directory may be down while the gateway still holds the repo, so either answer will do.
      const { did } = await Promise.any([identityOf(GATEWAY, account, signal), describing]).catch(
        () => describing,
      )
      signal.throwIfAborted()
      showName(isDid(account) ? knownName(did) : `@${account}`, did)
      void checkedName(account, did).then((name) => signal.aborted || showName(name, did))
      byId('repo').hidden = false
      byId('repo-title').focus({ preventScroll: true })
      filling = this.#fill(describing, account)
      return undefined
    })
    await filling
  }

  #fill(describing: ReturnType<typeof describeRepo>, account: string): Promise<void> {
    const wording = { doing: 'Fetching and checking the repo…', failed: 'The repo could not be fetched' }
    return this.#fetching.run(wording, async ({ signal }) => {
      const repo = await describing
      signal.throwIfAborted()
      this.#draw(repo, account)
      if (isOfFolder(SOURCE)) return withDeleted(repo, account, signal)
      const staleness = stalenessOf(repo.headers)
      return staleness ? { tone: 'warn', title: 'This copy is stale', lines: [staleness] } : undefined
    })
  }

  #draw(repo: Repo, account: string): void {
    showContents(repo, account)
    byId('verify').onclick = () => void this.#verify(repo, account)
    this.#sizes.ontoggle = () => {
      if (this.#sizes.open && !byId('sizes').hasChildNodes()) void this.#measure(repo)
    }
  }

  #measure({ did }: Repo): Promise<void> {
    const wording = {
      doing: 'Measuring the repo in every format…',
      failed: 'The sizes could not be measured',
    }
    return this.#measuring.run(wording, async ({ signal }) => {
      const sizes = await sizesOf(GATEWAY, did, signal)
      signal.throwIfAborted()
      byId('sizes').replaceChildren(...sizeBars(sizes))
      return undefined
    })
  }

  #verify(repo: Repo, account: string): Promise<void> {
    const wording = { doing: 'Streaming and checking the repo…', failed: 'This repo could not be checked' }
    return this.#verification.run(wording, async (work) => {
      const { outcome, result } = await Verifier.once(
        work,
        'checkAccount',
        repo.did,
        roughSize(repo),
        currentTrust(),
      )
      const folded = outcome.tone === 'good'
      // The account may have moved on since it was described. What is shown has to be what was verified.
      const draw = (): void => {
        const { commit, records, collections } = result
        if (folded) this.#fetching.clear()
        if (!commit || commit.cid === repo.commit) return
        this.#dropSizes()
        this.#draw({ ...repo, rev: commit.rev ?? null, commit: commit.cid, records, collections }, account)
      }
      return { ...outcome, note: folded ? 'in this browser' : undefined, folded, draw }
    })
  }
}
