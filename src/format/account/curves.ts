// Loaded only where there is no native cryptography. Naming the two lets a bundler drop the rest of the library.
export { p256 } from '@noble/curves/nist.js'
export { secp256k1 as k256 } from '@noble/curves/secp256k1.js'
