import { parseAccount } from '../format/account/parse.ts'
import { check } from './check.ts'
import { byId } from './dom.ts'
import { type Repo, repoUrl, request } from './gateway.ts'
import { showRepo } from './repo-view.ts'
import { Status } from './status.ts'

/** The account form, and the check of the repo that it finds. */
export function setUpLookup(): void {
  const input = byId<HTMLInputElement>('account')
  const lookup = new Status('lookup-status')
  const verification = new Status('verify-status')

  const verify = ({ did, sizes }: Repo): Promise<void> =>
    verification.run(
      'Streaming and checking the repo…',
      'This repo failed the check',
      async ({ signal, watch }) => {
        const { body } = await request(repoUrl(did, '.star-lite'), signal)
        return (await check(watch(body ?? [], sizes['star-lite'].identity), { did }, signal)).outcome
      },
    )

  const find = (): Promise<void> =>
    lookup.run('Fetching and checking the repo…', 'That did not work', async ({ signal }) => {
      byId('repo').hidden = true
      verification.clear()
      const account = parseAccount(input.value)
      const repo = (await (await request(repoUrl(account, '.json'), signal)).json()) as Repo
      history.replaceState(null, '', `?${new URLSearchParams({ account })}`)
      byId('verify').onclick = () => void verify(repo)
      showRepo(repo, account)
      return undefined
    })

  byId('lookup').addEventListener('submit', (event) => {
    event.preventDefault()
    void find()
  })
  const linked = new URLSearchParams(location.search).get('account')
  if (!linked) return
  input.value = linked
  void find()
}
