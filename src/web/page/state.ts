// All that the page shows is drawn from one `PageState`. It is never edited: any change makes a new one.
import { byId } from './dom.ts'
import { type ChosenFile, chosenFile } from './chosen-files.ts'
import type { Trust } from './gateway.ts'
import { currentPlace, filesInUrl, type Place } from './place.ts'
import { currentTrust } from './verifier.ts'

export interface PageState {
  readonly place: Place
  /** The files that the URL names. Nothing is shown of any other. */
  readonly files: ChosenFile[]
  readonly trust: Trust
  /** What the user has said that the files are slices of. */
  readonly collections: string[]
}

/** The URL names a file that the page does not have, as after a reload. */
export function lacksFile(): boolean {
  return filesInUrl().some((number) => !chosenFile(number))
}

/** Reads the URL and the options. Throws if the URL names nothing that can be shown. */
export function currentState(): PageState {
  if (lacksFile()) throw new Error('a file is kept only while the page is open, so drop it again')
  return {
    place: currentPlace(),
    files: filesInUrl().flatMap((number) => chosenFile(number) ?? []),
    trust: currentTrust(),
    collections: byId<HTMLInputElement>('slice')
      .value.split(/[\s,]+/)
      .filter(Boolean),
  }
}
