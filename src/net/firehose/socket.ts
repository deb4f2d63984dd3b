// The connection to a stream of events that is resumed from a cursor, be it a firehose or a Jetstream.
import type { Clock } from '../../runtime/clock.ts'
import type { HttpClient } from '../upstream/client.ts'
import { type Listener, ReconnectingSocket } from '../upstream/web-socket.ts'
import type { Continuity } from './continuity.ts'

const MAX_FRAME_SIZE = 5 << 20

export interface StreamListener extends Pick<Listener, 'url' | 'onMessage'> {
  onClose(reason: string): void
}

/** It tells `continuity` of each opening, silence and close, so that only the events are left to the listener. */
export function resumingSocket(
  client: HttpClient,
  clock: Clock,
  continuity: Continuity,
  listener: StreamListener,
): ReconnectingSocket {
  const socket: ReconnectingSocket = new ReconnectingSocket(
    client,
    {
      ...listener,
      maxMessageSize: MAX_FRAME_SIZE,
      onOpen: () => continuity.opened(),
      onHeartbeat: (isWaiting) => {
        if (isWaiting && continuity.timesOut()) socket.hangUp()
      },
      onClose: (reason, isUnreadable) => {
        // With the cursor, the frame at fault would only come again.
        if (isUnreadable) continuity.lose(reason)
        continuity.closed(socket.isPaused)
        listener.onClose(reason)
      },
    },
    clock,
  )
  return socket
}
