/** Keeps the base's own path, which `new URL(path, base)` would cut. */
export function urlUnder(base: string, path: string): URL {
  return new URL(`${base.replace(/\/+$/, '')}/${path}`)
}
