export const STAR_L0_MAGIC = Uint8Array.of(0x2a, 0x01)

// A STAR-L0 node is an MST node with absent links left out, and a flag for each link whose block follows:
//   { L?: true, e: [ { T?: true, V?: true, k, p, t?, v? }, ... ], l? }
// On layer 0 a record that follows has neither `v` nor `V`.
export const LEFT_FOLLOWS = 0x4c
export const SUBTREE_FOLLOWS = 0x54
export const RECORD_FOLLOWS = 0x56
