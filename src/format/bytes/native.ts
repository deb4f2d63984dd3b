/**
 * The runtime's own cryptography where it has any, asked for without an import so that this folder still loads
 * in a browser. There it is undefined, and callers use their JavaScript fallback.
 */
export const nativeCrypto =
  typeof process === 'object' && typeof process.getBuiltinModule === 'function'
    ? process.getBuiltinModule('crypto')
    : undefined
