// Keeps idle clients from taking all of the process's file descriptors. With none left, Node resets each new
// connection and reports nothing.
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { readFileSync } from 'node:fs'
import type { ServerResponse } from 'node:http'
import type { AddressInfo, Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import type { FastifyInstance } from 'fastify'
import { systemClock } from '../../runtime/clock.ts'

/** Where the system does not say. This is the most that macOS gives by default. */
const USUAL_LIMIT = 10_240
/** About what the process has open with no client. */
const OWN_DESCRIPTORS = 64
/** Time for a client that has just connected to send its request. */
const GRACE = 1000
const WARN_EVERY = 60_000

function descriptorLimit(): number {
  try {
    return Number(
      /^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'utf8'))?.[1] ?? USUAL_LIMIT,
    )
  } catch {
    return USUAL_LIMIT
  }
}

/** A server's connections. One is idle while it has no request in flight, even if it has sent part of one. */
export class ClientConnections {
  readonly #limit: number
  readonly #warn: (message: string) => void
  /** How many requests each has in flight. */
  readonly #requests = new Map<Duplex, number>()
  /** When each became idle, oldest first. */
  readonly #idle = new Map<Duplex, number>()
  readonly #warnedAt = { closing: -Infinity, full: -Infinity }

  constructor(limit: number, warn: (message: string) => void) {
    this.#limit = limit
    this.#warn = warn
  }

  /** Refuses the connection if it would take a descriptor that the process needs for its own files. */
  add(socket: Duplex): void {
    this.#makeRoom()
    if (this.#share() >= 1) return void socket.destroy()
    this.#requests.set(socket, 0)
    this.#idle.set(socket, systemClock.now())
    socket.once('close', () => this.#forget(socket))
  }

  /** Keeps the connection from being closed until the response has ended, or for ever if none is given. */
  hold(socket: Duplex, response?: ServerResponse): void {
    this.#count(socket, 1)
    response?.once('close', () => this.#count(socket, -1))
  }

  #count(socket: Duplex, change: number): void {
    const before = this.#requests.get(socket)
    if (before === undefined) return
    this.#requests.set(socket, before + change)
    if (before + change > 0) this.#idle.delete(socket)
    else this.#idle.set(socket, systemClock.now())
  }

  #forget(socket: Duplex): void {
    this.#requests.delete(socket)
    this.#idle.delete(socket)
  }

  /** How much the connections have taken of the descriptors that the process can spare. */
  #share(): number {
    return this.#requests.size / Math.max(this.#limit - OWN_DESCRIPTORS, this.#limit / 4)
  }

  /**
   * Clients may have half of the descriptors, as a request needs more for its files and its upstream. Past three
   * quarters, even a connection that is still in its grace period is closed.
   */
  #makeRoom(): void {
    for (const [socket, since] of this.#idle) {
      if (this.#share() < (systemClock.now() - since < GRACE ? 0.75 : 0.5)) break
      this.#report('closing', 'the idlest are being closed')
      this.#forget(socket)
      socket.destroy()
    }
    if (this.#share() >= 0.75) this.#report('full', 'none is idle, so new ones may soon be refused')
  }

  #report(kind: 'closing' | 'full', consequence: string): void {
    if (systemClock.now() - this.#warnedAt[kind] < WARN_EVERY) return
    this.#warnedAt[kind] = systemClock.now()
    this.#warn(
      `${this.#requests.size} connections are open, and the process may have only ${this.#limit} file descriptors (ulimit -n): ${consequence}`,
    )
  }
}

/** For `localhost`, Fastify starts a hidden server on each further address. Only Node can tell of their connections. */
function watchFurtherAddresses(app: FastifyInstance, connections: ClientConnections): void {
  let addresses: AddressInfo[] = []
  const onSocket = (message: unknown): void => {
    const { socket } = message as { socket: Socket }
    if (addresses.some(({ address, port }) => address === socket.localAddress && port === socket.localPort))
      connections.add(socket)
  }
  app.addHook('onListen', (done) => {
    const main = app.server.address() as AddressInfo
    addresses = (app.addresses() as AddressInfo[]).filter(({ address }) => address !== main.address)
    if (addresses.length > 0) subscribe('net.server.socket', onSocket)
    done()
  })
  app.addHook('onClose', (_app, done) => {
    unsubscribe('net.server.socket', onSocket)
    done()
  })
}

/** Closes the app's idlest connections when descriptors run short. It comes before the app's other hooks. */
export function closeIdleClients(app: FastifyInstance, warn: (message: string) => void): ClientConnections {
  const connections = new ClientConnections(descriptorLimit(), warn)
  app.server.on('connection', (socket) => connections.add(socket))
  watchFurtherAddresses(app, connections)
  app.addHook('onRequest', (request, reply, done) => {
    connections.hold(request.raw.socket, reply.raw)
    done()
  })
  return connections
}
