type Task<T> = () => T | Promise<T>

/** One subject's tasks, each chained to the one before. */
interface Chain {
  /** Resolves when the last task has ended, either way. */
  end: Promise<void>
  /** The same for the last task that was added by `report`, while that has yet to end. */
  lastReport?: Promise<void>
  /** The tasks that were added by name, until they begin. */
  named: Map<string, Promise<void>>
}

/**
 * A lock for each subject, such as an account: its tasks run one at a time, oldest first. Subjects do not wait for each
 * other. A task that waits for another task of its own subject deadlocks.
 */
export class Agenda {
  readonly #chains = new Map<string, Chain>()

  /** How many subjects have work running or waiting. */
  get size(): number {
    return this.#chains.size
  }

  isBusy(subject: string): boolean {
    return this.#chains.has(subject)
  }

  /** Resolves once every task that `report` has added so far has ended. Undefined if they have already. */
  caughtUp(subject: string): Promise<void> | undefined {
    return this.#chains.get(subject)?.lastReport
  }

  run<T>(subject: string, task: Task<T>): Promise<T> {
    const chain = this.#chainOf(subject)
    const result = chain.end.then(task)
    const onEnd = (): void => {
      if (chain.lastReport === end) chain.lastReport = undefined
      if (chain.end === end) this.#chains.delete(subject)
    }
    const end = (chain.end = result.then(onEnd, onEnd))
    return result
  }

  /** Runs a task that applies an event, which `caughtUp` then waits for. */
  report(subject: string, task: Task<void>): Promise<void> {
    const result = this.run(subject, task)
    const chain = this.#chainOf(subject)
    chain.lastReport = chain.end
    return result
  }

  /** Like `report`, but joins a task of this name that has yet to begin, so a flood of events takes no memory. */
  reportOnce(subject: string, name: string, task: Task<void>): Promise<void> {
    const { named } = this.#chainOf(subject)
    const result =
      named.get(name) ??
      this.report(subject, () => {
        named.delete(name)
        return task()
      })
    named.set(name, result)
    return result
  }

  #chainOf(subject: string): Chain {
    let chain = this.#chains.get(subject)
    if (!chain) this.#chains.set(subject, (chain = { end: Promise.resolve(), named: new Map() }))
    return chain
  }
}
