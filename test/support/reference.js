// The real PDS and the real PLC directory, on loopback.
import { writeFileSync } from 'node:fs'
import { AtpAgent } from '@atproto/api'
import { PDS } from '@atproto/pds'
import plc from '@did-plc/server'
import { sha256 } from './repo.js'
import { freePort, temporaryFolder } from './system.js'

export const PASSWORD = 'a password for loopback'

/** Both servers would listen on every interface. */
function keepToLoopback({ app }) {
  const listen = app.listen.bind(app)
  app.listen = (port) => listen(port, '127.0.0.1')
}

/** `plcUrl` joins another one's directory, and the rest is added to the PDS's environment. */
export async function startReference({ plcUrl, ...environment } = {}) {
  const folder = temporaryFolder()
  const directory = plc.PlcServer.create({ db: plc.Database.mock(), port: 0 })
  keepToLoopback(directory)
  const directoryServer = await directory.start()
  const ownUrl = `http://127.0.0.1:${directoryServer.address().port}`
  plcUrl ??= ownUrl
  const port = await freePort()
  const pds = await PDS.fromEnv({
    port,
    hostname: 'localhost',
    devMode: true,
    dataDirectory: folder.path,
    blobstoreDiskLocation: `${folder.path}/blobs`,
    // The PDS's own client takes no address as a host.
    didPlcUrl: plcUrl.replace('127.0.0.1', 'localhost'),
    serviceHandleDomains: ['.test'],
    inviteRequired: false,
    disableSsrfProtection: true,
    jwtSecret: PASSWORD,
    adminPassword: PASSWORD,
    plcRotationKeyK256PrivateKeyHex: sha256('rotation key'),
    ...environment,
  })
  keepToLoopback(pds)
  const calls = []
  const server = await pds.start()
  // Only this project's own calls, so that a test may ask the PDS too.
  server.prependListener(
    'request',
    ({ url, headers }) => /^star-lite/.test(headers['user-agent']) && calls.push(url),
  )
  const sockets = new Set()
  for (const each of [server, directoryServer])
    each.prependListener(
      'request',
      ({ headers, socket }) => /^star-lite/.test(headers['user-agent']) && sockets.add(socket),
    )
  const url = `http://localhost:${port}`
  const handles = new Map()
  let stopped
  const stopPds = () => (stopped ??= pds.destroy())

  return {
    url,
    plcUrl,
    stopPds,
    ctx: pds.ctx,
    calls,
    /** What the PDS and the directory have sent to this project's own calls, with the headers. */
    bytesSent: () => [...sockets].reduce((sum, { bytesWritten }) => sum + bytesWritten, 0),
    wholeDownloads: () =>
      calls.filter((call) => call.includes('.getRepo?') && !call.includes('since=')).length,

    /** Moves an account here from another reference PDS, as its owner would. */
    async adopt({ did, handle, agent: old }, from) {
      const agent = new AtpAgent({ service: url })
      const { server, repo, identity } = agent.com.atproto
      const aud = (await server.describeServer()).data.did
      const { token } = (
        await old.com.atproto.server.getServiceAuth({ aud, lxm: 'com.atproto.server.createAccount' })
      ).data
      await agent.createAccount(
        { did, handle, email: `${handle}@example.com`, password: PASSWORD },
        { headers: { authorization: `Bearer ${token}` }, encoding: 'application/json' },
      )
      // The agent has followed the DID document, which still names the old PDS.
      agent.sessionManager.pdsUrl = undefined
      await repo.importRepo((await old.com.atproto.sync.getRepo({ did })).data, {
        encoding: 'application/vnd.ipld.car',
      })
      const { operation } = (
        await old.com.atproto.identity.signPlcOperation({
          token: await from.ctx.accountManager.createEmailToken(did, 'plc_operation'),
          ...(await identity.getRecommendedDidCredentials()).data,
        })
      ).data
      await identity.submitPlcOperation({ operation })
      await server.activateAccount()
      await old.com.atproto.server.deactivateAccount({})
      return agent
    },
    /** Stands in for DNS, which cannot reach `.test`. */
    resolveHandle: async (handle) => handles.get(handle),

    async createAccount(handle, records = []) {
      const agent = new AtpAgent({ service: url })
      const { did } = (
        await agent.createAccount({ handle, email: `${handle}@example.com`, password: PASSWORD })
      ).data
      handles.set(handle, did)
      const write = async (pairs) => {
        const writes = Array.from(pairs, ([key, value]) => {
          const [collection, rkey] = key.split('/')
          return { $type: 'com.atproto.repo.applyWrites#create', collection, rkey, value }
        })
        while (writes.length > 0) {
          await agent.com.atproto.repo.applyWrites({
            repo: did,
            validate: false,
            writes: writes.splice(0, 200),
          })
        }
      }
      await write(records)
      const document = await (await fetch(`${plcUrl}/${did}/data`)).json()
      return { did, handle, agent, write, signingKey: document.verificationMethods.atproto }
    },

    async rotateKey(did, keypair) {
      const { actorStore, plcClient, plcRotationKey, sequencer } = pds.ctx
      writeFileSync((await actorStore.getLocation(did)).keyLocation, await keypair.export())
      await plcClient.updateAtprotoKey(did, plcRotationKey, keypair.did())
      await sequencer.sequenceIdentity(did)
    },

    async takeDown(did, applied = true) {
      await new AtpAgent({ service: url }).com.atproto.admin.updateSubjectStatus(
        { subject: { $type: 'com.atproto.admin.defs#repoRef', did }, takedown: { applied } },
        { encoding: 'application/json', headers: { authorization: `Basic ${btoa(`admin:${PASSWORD}`)}` } },
      )
    },

    async stop() {
      await stopPds()
      await directory.destroy()
      folder.stop()
    },
  }
}
