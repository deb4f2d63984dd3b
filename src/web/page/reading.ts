// What a person would want to read of a record. Facets give their links and not their offsets: the text that a facet
// covers can say anything, so its address is listed apart, in full.
import { printable } from '../../format/bytes/text.ts'
import { type Media, takeMedia } from './media.ts'
import { type Field, fieldsOf, type ListedRecord, timeOf, valueOf } from './record-fields.ts'

export interface Reading {
  rkey: string
  /** In epoch milliseconds, as the record itself claims. */
  time: number | undefined
  title: string
  text: string
  fields: { label: string; value: string; isAddress: boolean }[]
  media: Media[]
  /** Only an earlier version in the folder still has it. */
  isDeleted: boolean
  /** Whether it was too long to be shown whole. */
  cut: boolean
}

/** How much of a record is shown: in a list, and by itself. */
const ROOM = {
  brief: { characters: 1000, lines: 20, fieldCharacters: 400, fields: 10, media: 10 },
  full: { characters: 100_000, lines: 5000, fieldCharacters: 5000, fields: 200, media: 100 },
}
const MAX_LABEL = 60

const DATES = ['createdAt', 'publishedAt']
const TITLES = ['title', 'displayName', 'name']
const TEXTS = ['text', 'content', 'body', 'description']

/** Names for the fields of Bluesky's posts, in the order in which they are shown. Any other goes by its path. */
const LABELS: [RegExp, string][] = [
  [/^embed\.(media\.)?external\.uri$/, 'Link'],
  [/^embed\.(media\.)?external\.title$/, 'Link title'],
  [/^embed\.(media\.)?external\.description$/, 'Link text'],
  [/^\w*[fF]acets\.features\.uri$/, 'Link'],
  [/^embed\.record\.(record\.)?uri$/, 'Quotes'],
  [/^reply\.parent\.uri$/, 'Reply to'],
  [/^reply\.root\.uri$/, 'Thread'],
  [/^\w*[fF]acets\.features\.did$/, 'Mentions'],
  [/^embed\.(media\.)?((images|items)\.)?(image|video|alt)$/, 'Media'],
]
/** Left to the JSON. */
const PLUMBING = /^(langs$|\w*[fF]acets\.(index\.|features\.tag$))|\.(cid|thumb|aspectRatio\.\w+)$/

/** Line breaks stay, and any other control is shown as its escape. */
function legible(text: string): string {
  return text.replace(/[^\t\n]+/g, (run) => printable(run.replace(/\r$/, '')))
}

function shortened(text: string, characters: number, lines: number): string {
  const kept = text.slice(0, characters).split('\n', lines).join('\n')
  return kept === text ? text : `${kept.replace(/[\ud800-\udbff]$/, '').trimEnd()}…`
}

function labelled(fields: Field[]): (Field & { label: string })[] {
  const addresses = new Set<string>()
  return fields
    .filter(({ path }) => !PLUMBING.test(path))
    .map((field) => {
      const known = LABELS.findIndex(([pattern]) => pattern.test(field.path))
      const name = field.path.replace(/\.uri$/, '')
      const label = known < 0 ? name : name.endsWith('.alt') ? 'Alt text' : LABELS[known][1]
      return { ...field, label, known, rank: known < 0 ? LABELS.length : known }
    })
    .sort((a, b) => a.rank - b.rank)
    .filter(({ kind, known, value }) => {
      // A post's card repeats its link, and a first reply's thread is its parent.
      if (kind !== 'address' || known < 0) return true
      return !addresses.has(value) && addresses.add(value)
    })
}

/** Only a backup `hasBlobs`. Elsewhere a picture is one of the fields. */
export function readingOf(record: ListedRecord, size: keyof typeof ROOM, hasBlobs = false): Reading {
  const room = ROOM[size]
  const { media, rest: value } = hasBlobs
    ? takeMedia(valueOf(record), room.media)
    : { media: [], rest: valueOf(record) }
  const [title, text] = [TITLES, TEXTS].map((names) =>
    names.find((name) => typeof value[name] === 'string' && value[name] !== ''),
  )
  const date = DATES.find((name) => timeOf(value[name]) !== undefined)
  const others = Object.entries(value).filter(([name]) => ![title, text, date].includes(name))
  const fields = labelled(fieldsOf(Object.fromEntries(others))).filter(
    ({ label }) => size === 'full' || label !== 'Thread',
  )
  let cut = fields.length > room.fields
  const fit = (whole: string, characters: number): string => {
    const part = shortened(whole, characters, room.lines)
    cut ||= part !== whole
    return legible(part)
  }
  const shown = {
    title: title ? fit(value[title] as string, room.fieldCharacters) : '',
    text: text ? fit(value[text] as string, room.characters) : '',
    fields: fields.slice(0, room.fields).map(({ label, value, kind }) => {
      const part = fit(value, room.fieldCharacters)
      const isAddress = kind === 'address' && part === value
      return { label: printable(shortened(label, MAX_LABEL, 1)), value: part, isAddress }
    }),
    media: media.map((each) => ({ ...each, alt: fit(each.alt, room.characters) })),
  }
  return {
    rkey: record.rkey,
    time: date ? timeOf(value[date]) : undefined,
    ...shown,
    cut,
    isDeleted: 'deleted' in record,
  }
}
