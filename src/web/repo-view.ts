import { request } from '../browser/request.ts'
import { formatSize } from '../format/bytes/text.ts'
import { FORMAT_NAMES, FORMATS } from '../format/codecs/formats.ts'
import { type Bar, drawChart } from './chart.ts'
import { collectionItems } from './collection-list.ts'
import { byId, element } from './dom.ts'
import { curlLine, downloadLink } from './downloads.ts'
import { type Repo, repoUrl } from './gateway.ts'
import { Status } from './status.ts'
import { currentTrust, GATEWAY, Verifier } from './verifier.ts'

function sizeBars({ sizes }: Repo): Bar[] {
  const bars = FORMAT_NAMES.flatMap((name) => [
    { label: FORMATS[name].label, value: sizes[name].identity },
    { label: `${FORMATS[name].label} + zstd`, value: sizes[name].zstd },
  ]).sort((a, b) => b.value - a.value)
  return bars.map((bar, index) => ({
    ...bar,
    amount: `${formatSize(bar.value)} · ${Math.round((100 * bar.value) / sizes.car.identity)}%`,
    best: index === bars.length - 1,
  }))
}

/** `account` is what was looked up. Only a handle that was looked up has been checked in both directions. */
function showRepo(repo: Repo, account: string): void {
  const { did, handle, sizes } = repo
  byId('repo-title').textContent = handle === account ? `@${handle}` : did
  const facts = [
    handle === account ? ['DID', did] : ['Handle', handle ? `${handle} (as the account claims)` : 'none'],
    ['PDS', repo.pds],
    ['Rev', repo.rev ?? 'none'],
    ['Commit', repo.commit],
    ['Records', repo.records.toLocaleString('en')],
  ]
  byId('facts').replaceChildren(
    ...facts.flatMap(([name, value]) => [element('dt', {}, name), element('dd', {}, value)]),
  )
  drawChart(byId('sizes'), sizeBars(repo))
  byId('collections').replaceChildren(...collectionItems(did, repo.collections))
  const link = (suffix: string, label: string, size: number, className?: string): HTMLElement =>
    downloadLink(repoUrl(GATEWAY, did, suffix), `${label} · ${formatSize(size)}`, className)
  byId('downloads').replaceChildren(
    link('.star-lite.zst', 'STAR-lite + zstd', sizes['star-lite'].zstd, 'button primary'),
    link('.car', 'CAR', sizes.car.identity),
    link('.star.zst', 'STAR-L0 + zstd', sizes['star-l0'].zstd),
  )
  byId('commands').replaceChildren(
    curlLine(repoUrl(GATEWAY, did, '.star-lite.zst')),
    curlLine(repoUrl(GATEWAY, did, '.car'), '--compressed '),
  )
}

/** An account: its facts, its downloads and its collections. */
export class RepoView {
  readonly #lookup: Status
  readonly #verification = new Status('verify-status')

  constructor(lookup: Status) {
    this.#lookup = lookup
  }

  hide(): void {
    byId('repo').hidden = true
    this.#verification.clear()
  }

  show(account: string): Promise<void> {
    return this.#lookup.run('Fetching and checking the repo…', 'That did not work', async ({ signal }) => {
      const repo = (await (await request(repoUrl(GATEWAY, account, '.json'), signal)).json()) as Repo
      showRepo(repo, account)
      byId('verify').onclick = () => void this.#verify(repo)
      byId('repo').hidden = false
      byId('repo-title').focus({ preventScroll: true })
      return undefined
    })
  }

  #verify({ did, sizes }: Repo): Promise<void> {
    return this.#verification.run(
      'Streaming and checking the repo…',
      'This repo failed the check',
      async (work) =>
        (await Verifier.once(work, 'checkAccount', did, sizes['star-lite'].identity, currentTrust())).outcome,
    )
  }
}
