// What one cell of a list holds.
import { parseAccount } from '../../format/account/parse.ts'
import { quote } from '../../format/bytes/text.ts'
import { messageOf } from '../../format/errors.ts'

/** An account, a line that should have held one, or a sentence for the user about how the list is being read. */
export type Listed = { account: string } | { line: number; fault: string } | { note: string }

/** Less a comment, and the quotes with which people and spreadsheets mark text. */
export function cleaned(cell: string): string {
  return cell
    .replace(/\s(#|\/\/\s).*$/s, '')
    .trim()
    .replace(/^=?["'“‘](.*)["'”’]$|^'(.*)/, '$1$2')
    .trim()
}

/** The parts of a text that may be several accounts. */
export function wordsIn(text: string): string[] {
  return text
    .replace(/@\s+/g, '@')
    .split(/[\s,;|]+/)
    .map(cleaned)
    .filter(Boolean)
}

/** A list may have a million bad lines, and most of the time for each would go on a stack trace that no one reads. */
function accountOrFault(text: string): { account: string } | { fault: string } {
  const { stackTraceLimit } = Error
  Error.stackTraceLimit = 0
  try {
    return { account: parseAccount(text) }
  } catch (error) {
    return { fault: messageOf(error) }
  } finally {
    Error.stackTraceLimit = stackTraceLimit
  }
}

function parsed(text: string): string | undefined {
  // Most cells are plainly no account, and an error is slow to make.
  if (!/[.:%]/.test(text)) return undefined
  const result = accountOrFault(text)
  return 'account' in result ? result.account : undefined
}

/** Whatever follows a link would pass for a part of its path. */
function hidesAnother(cell: string): boolean {
  return cell.includes('/') && wordsIn(cell).filter(parsed).length > 1
}

export function accountIn(cell = ''): string | undefined {
  const account = parsed(cell)
  return account && !hidesAnother(cell) ? account : undefined
}

/** Whether the text was meant as an account, even if it is not a valid one. */
export function resemblesAccount(cell: string): boolean {
  return /^(did\W*(plc|web\b)|(did|at|https?):\S|@\w|\S+\.[^\s\d]\S*$)/i.test(cell)
}

/** A link to a site, which is an account only if the site's name is also a handle. */
export function isSite(cell: string): boolean {
  return /^(www\.|https?:\/\/[^/]*\/?([?#].*)?$)/i.test(cell) && !/\.bsky\.social\b/i.test(cell)
}

export function listedIn(cell: string, line: number): Listed {
  if (hidesAnother(cell)) return { line, fault: `${quote(cell, 100)} is more than one account` }
  const result = accountOrFault(cell)
  return 'account' in result ? result : { line, ...result }
}
