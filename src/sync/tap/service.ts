// Delivers a following run's changes as Tap does: over its channel or to a webhook, and with its routes.
import { codeOf } from '../../runtime/errors.ts'
import { quote } from '../../format/bytes/text.ts'
import { messageOf } from '../../format/errors.ts'
import { INVALID_HANDLE } from '../folder/handles.ts'
import type { Live } from '../live.ts'
import type { Service } from '../run.ts'
import { Channel, CHANNEL_WINDOW } from './channel.ts'
import { Dispatcher, type Window } from './dispatcher.ts'
import { type GivenTapOptions, settingsOf } from './options.ts'
import { buildServer } from './server.ts'
import { Webhook, WEBHOOK_WINDOW } from './webhook.ts'

const MAX_WARNINGS = 20

function dispatcherFor({ parts }: Live, window: Window): Dispatcher {
  const { folder, courier, results } = parts
  let unsendable = 0
  const handleOf = (did: string): string => folder.told.of(did).handle ?? INVALID_HANDLE
  const onUnsendable = (uri: string): void => {
    if (++unsendable > MAX_WARNINGS) return
    const last = unsendable === MAX_WARNINGS ? '. No more of these are named' : ''
    results.warn(`${quote(uri, 200)} is not sent, as Tap's clients refuse its collection or its rkey${last}`)
  }
  return courier.attach(
    (counter) => new Dispatcher(folder.outbox, counter, window, { handleOf, onUnsendable }),
  )
}

/** Throws at once for options that are wrong. */
export function tapService(options: GivenTapOptions, onListening?: (url: string) => void): Service {
  const { address, webhook: hook, password } = settingsOf(options)
  return async (live) => {
    const { tasks, results } = live.parts
    const { signal, guard } = tasks
    const dispatcher = dispatcherFor(live, hook ? WEBHOOK_WINDOW : CHANNEL_WINDOW)
    const webhook = hook && new Webhook({ ...hook, dispatcher, signal, guard, warn: results.warn })
    const channel = hook ? undefined : new Channel(dispatcher, guard)
    const app = address && buildServer(live, channel, password)
    const end = async (): Promise<void> => {
      await channel?.close()
      await Promise.all([app?.close(), webhook?.close()])
    }
    try {
      if (app) await app.listen(address).then(onListening)
    } catch (cause) {
      await end()
      const reason = codeOf(cause) === 'EADDRINUSE' ? 'the port is in use' : messageOf(cause)
      throw new Error(`Tap's protocol cannot be served on ${address?.host}:${address?.port}: ${reason}`, {
        cause,
      })
    }
    return end
  }
}
