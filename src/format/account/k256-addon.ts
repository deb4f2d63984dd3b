// libsecp256k1, by way of the optional `secp256k1` package. It checks a signature several times as fast as OpenSSL.

export interface K256Addon {
  /** Throws if the signature or the point is out of range. */
  ecdsaVerify(signature: Uint8Array, digest: Uint8Array, point: Uint8Array): boolean
  publicKeyVerify(point: Uint8Array): boolean
}

/** Null once it has failed to load. */
let addon: K256Addon | null | undefined

/** Undefined in a browser, and on a platform for which the package has no prebuilt binary. */
export function k256Addon(): K256Addon | undefined {
  try {
    // The package's own entry would fall back on JavaScript, which is slower than OpenSSL.
    if (addon === undefined)
      addon = process.getBuiltinModule('module').createRequire(import.meta.url)(
        'secp256k1/bindings',
      ) as K256Addon
  } catch {
    addon = null
  }
  return addon ?? undefined
}
