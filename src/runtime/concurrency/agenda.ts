type Task<T> = () => T | Promise<T>

interface Page {
  /** Resolves when the last task has ended, either way. */
  end: Promise<void>
  /** The same for the last task that brings news, while that has yet to end. */
  news?: Promise<void>
  /** The tasks that were added by name, until they begin. */
  named: Map<string, Promise<void>>
}

/**
 * Puts all the work on one subject in order: its tasks run one at a time, oldest first. Subjects do not wait for each
 * other. A task must never wait for another task of its own subject.
 */
export class Agenda {
  readonly #pages = new Map<string, Page>()

  /** How many subjects have work running or waiting. */
  get size(): number {
    return this.#pages.size
  }

  isBusy(subject: string): boolean {
    return this.#pages.has(subject)
  }

  /** Resolves once the news so far has been dealt with. Undefined if it has been already. */
  caughtUp(subject: string): Promise<void> | undefined {
    return this.#pages.get(subject)?.news
  }

  run<T>(subject: string, task: Task<T>): Promise<T> {
    const page = this.#pageOf(subject)
    const result = page.end.then(task)
    const turn = (): void => {
      if (page.news === end) page.news = undefined
      if (page.end === end) this.#pages.delete(subject)
    }
    const end = (page.end = result.then(turn, turn))
    return result
  }

  /** Runs a task that deals with news, which `caughtUp` then waits for. */
  report(subject: string, task: Task<void>): Promise<void> {
    const result = this.run(subject, task)
    const page = this.#pageOf(subject)
    page.news = page.end
    return result
  }

  /** Like `report`, but a task of this name that has yet to begin does for both. So a flood takes no memory. */
  reportOnce(subject: string, name: string, task: Task<void>): Promise<void> {
    const { named } = this.#pageOf(subject)
    const result =
      named.get(name) ??
      this.report(subject, () => {
        named.delete(name)
        return task()
      })
    named.set(name, result)
    return result
  }

  #pageOf(subject: string): Page {
    let page = this.#pages.get(subject)
    if (!page) this.#pages.set(subject, (page = { end: Promise.resolve(), named: new Map() }))
    return page
  }
}
