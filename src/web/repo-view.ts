import { formatSize, printable } from '../format/bytes/text.ts'
import { FORMAT_NAMES, FORMATS } from '../format/codecs/formats.ts'
import { type Bar, drawChart } from './chart.ts'
import { byId, element } from './dom.ts'
import { type Repo, repoUrl } from './gateway.ts'

const MOST_BARS = 6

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

function collectionBars({ collections }: Repo): Bar[] {
  const bars = Object.entries(collections)
    .map(([name, { records }]) => ({ label: printable(name), value: records }))
    .sort((a, b) => b.value - a.value)
  if (bars.length > MOST_BARS) {
    const rest = bars.splice(MOST_BARS - 1)
    bars.push({
      label: `${rest.length} other collections`,
      value: rest.reduce((sum, { value }) => sum + value, 0),
    })
  }
  if (bars.length === 0) bars.push({ label: 'This repo is empty', value: 0 })
  return bars.map((bar) => ({ ...bar, amount: bar.value.toLocaleString('en') }))
}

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

/** `account` is what was looked up. Only a handle that was looked up has been checked in both directions. */
export function showRepo(repo: Repo, account: string): void {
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
  drawChart(byId('collections'), collectionBars(repo))

  const link = (suffix: string, label: string, size: number, className = 'button'): HTMLElement =>
    element('a', { className, href: repoUrl(did, suffix), download: '' }, `${label} · ${formatSize(size)}`)
  byId('downloads').replaceChildren(
    link('.star-lite.zst', 'STAR-lite + zstd', sizes['star-lite'].zstd, 'button primary'),
    link('.car', 'CAR', sizes.car.identity),
    link('.star.zst', 'STAR-L0 + zstd', sizes['star-l0'].zstd),
  )
  const quoted = (suffix: string): string => `'${repoUrl(did, suffix).replaceAll("'", '%27')}'`
  byId('commands').replaceChildren(
    command(`curl -fOJ ${quoted('.star-lite.zst')}`),
    command(`curl -fOJ --compressed ${quoted('.car')}`),
  )
  byId('repo').hidden = false
  byId('repo-title').focus({ preventScroll: true })
}
