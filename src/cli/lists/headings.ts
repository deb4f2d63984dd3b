// What the name of a column says about its cells.

const anyOf = (words: string): RegExp => new RegExp(`^(${words.replaceAll(' ', '|')})s?$`)

const ACCOUNT = anyOf(
  'did handle account actor repo user username screenname profile author bluesky bsky atproto',
)
/** An account that stands in some relation to the row's own. */
const RELATION = anyOf(
  'subject target source follow follower following followed followee friend member owner creator parent root reply mention by to from',
)
/** These say nothing of whose account it is. */
const FORM = anyOf('id identifier uri url link at name screen current post plc')
/** These hold domain names, or links with a DID in them, that are not the list's accounts. */
const OTHER = anyOf(
  'website site web homepage blog email mail pds host server endpoint twitter instagram mastodon tiktok facebook ' +
    'github linkedin youtube thread avatar banner image picture photo thumb viewer label pinned associated ' +
    'verification joined embed facet cursor',
)
/** These hold free text, which now and then looks like a handle. */
const PROSE = anyOf('name displayname description bio text note comment title tag domain')

function wordsOf(name: string): string[] {
  const spaced = name
    .replace(/blue ?sky/gi, ' bluesky ')
    .replace(/DIDs/g, 'dids')
    .replace(/(\p{Ll})(\p{Lu})/gu, '$1 $2')
  return spaced.toLowerCase().match(/\p{L}+|\d+/gu) ?? []
}

export type Meaning = 'account' | 'relation' | 'prose' | 'other' | 'unknown'

export function meaningOf(name: string): Meaning {
  const words = wordsOf(name)
  const has = (kind: RegExp): boolean => words.some((word) => kind.test(word))
  const namesBluesky = words.includes('bluesky') && words.some((word) => /^(handle|did)s?$/.test(word))
  if (has(OTHER) && !namesBluesky) return 'other'
  if (/display.?name|description|\bbio\b/i.test(name)) return 'prose'
  if (has(ACCOUNT)) return 'account'
  if (has(RELATION)) return 'relation'
  return has(PROSE) ? 'prose' : 'unknown'
}

/** How sure it is that the text is a heading: 2 if all its words are those of headings, 1 if it reads like one, else 0. */
export function headingScore(text: string): number {
  const words = wordsOf(text)
  const known = words.filter((word) =>
    [ACCOUNT, RELATION, FORM, OTHER, PROSE].some((kind) => kind.test(word)),
  )
  if (known.length === 0) return 0
  if (known.length === words.length) return 2
  const isShort = words.length === 2 && ACCOUNT.test(words[1])
  return Number(isShort || ACCOUNT.test(words[0]) || words.includes('bluesky'))
}

/** A heading such as `author.did`, which would pass for a handle. */
export function isFieldPath(text: string): boolean {
  return /^[\w.]+\.(did|handle|uri|url|subject)$/i.test(text)
}

/** Whether two names may be of one party, as `author_did` and `handle` are, and `author_did` and `subject_handle` are not. */
export function nameOneParty(first: string, second: string): boolean {
  const [shorter, longer] = [first, second]
    .map((name) => {
      const words = wordsOf(name)
      return { words, party: words.filter((word) => !ACCOUNT.test(word) && !FORM.test(word)).join(' ') }
    })
    .sort((a, b) => a.party.length - b.party.length)
  if (shorter.party === longer.party) return true
  // A name of which no word is known may just be "handle" in another language.
  return shorter.party === '' && !longer.words.some((word) => ACCOUNT.test(word) || RELATION.test(word))
}
