/** The fields that a `RankedList` keeps in each of its members. */
export interface Link<Member> {
  rank?: number
  before?: Member
  after?: Member
}

/** A priority queue for small whole numbers: a linked list for each rank, so that a member moves in constant time. */
export class RankedList<Member extends Link<Member>> {
  readonly #lists: { first?: Member; last?: Member }[] = []

  /** Of those with the lowest rank, the one that has had it for longest. */
  get first(): Member | undefined {
    return this.#lists.find((list) => list.first)?.first
  }

  /** With no rank, the member is taken out. */
  set(member: Member, rank: number | undefined): void {
    if (member.rank === rank) return
    if (member.rank !== undefined) {
      const { before, after } = member
      const list = this.#lists[member.rank]
      if (before) before.after = after
      else list.first = after
      if (after) after.before = before
      else list.last = before
    }
    member.rank = rank
    member.before = member.after = undefined
    if (rank === undefined) return
    while (this.#lists.length <= rank) this.#lists.push({})
    const list = this.#lists[rank]
    member.before = list.last
    if (list.last) list.last.after = member
    else list.first = member
    list.last = member
  }
}
