// A held snapshot under wrk, against nginx sending the same bytes as a static file.
import { repoPath } from '../../test/support/command.js'
import { get } from '../../test/support/http.js'
import { startNginx } from '../../test/support/nginx.js'
import { findProgram, freePort } from '../../test/support/system.js'
import { medians } from '../support/measure.js'
import { requestsPerSecond } from '../support/wrk.js'
import { figure } from '../support/report.js'
import { accountWith, assertSame } from '../support/trees.js'

const WORK = 'Cached 1 MB snapshot'
const RECORDS = 14_800

export async function cached({ report, scale, stage }) {
  if (!findProgram('nginx') || !findProgram('wrk')) return report.unmeasured(WORK, 'it needs nginx and wrk')
  const gateway = await stage.gateway(['--rate-limit', 1e9, '--max-staleness', '1h'])
  const account = await accountWith(RECORDS)
  await stage.cold(gateway, account)
  const { body } = await stage.fetch(gateway, account)
  const ours = () => requestsPerSecond(gateway.url + repoPath(account.did), scale.loadSeconds)
  if (!stage.hasPeers) return report.own(WORK, (await medians(scale.rounds, { ours })).ours, '/s')
  const port = await freePort()
  const config = `worker_processes auto; events {}
    http { sendfile on; tcp_nopush on; server { listen 127.0.0.1:${port}; root .; } }`
  const nginx = await stage.start(startNginx(config, port, { snapshot: body }))
  assertSame((await get(`${nginx.url}/snapshot`)).body, [body], 'nginx')
  const rates = await medians(scale.rounds, {
    ours,
    nginx: () => requestsPerSecond(`${nginx.url}/snapshot`, scale.loadSeconds),
  })
  const speed = (rate) => `${figure(rate)}/s (${figure((rate * body.length) / 1e9)} GB/s)`
  report.row(WORK, {
    ours: speed(rates.ours),
    peer: `nginx: ${speed(rates.nginx)}`,
    value: rates.ours / rates.nginx,
    least: 0.5,
  })
}
