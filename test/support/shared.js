import { existsSync, readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'

const FIXTURES = new URL('../../../shared/fixtures/', import.meta.url)

export const hasShared = existsSync(FIXTURES)

export function fixturePath(name) {
  return fileURLToPath(new URL(name, FIXTURES))
}

export function readFixture(name) {
  return readFileSync(fixturePath(name))
}

/** The real exports, each with what `expected.json` says of it. */
export function repoFixtures() {
  if (!hasShared) return []
  return JSON.parse(readFixture('repos/expected.json')).map((expected) => ({
    ...expected,
    path: fixturePath(`repos/${expected.file}`),
    bytes: readFixture(`repos/${expected.file}`),
  }))
}
