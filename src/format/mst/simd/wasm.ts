// Just enough of WebAssembly's binary format to write one function over vectors of four 32-bit words, so that the
// project needs no second compiler and holds no opaque binary.

/** Bytes of code, nested as the expressions are. */
export type Code = (number | Code)[]

const SIMD = 0xfd
const V128 = 0x7b
const END = 0x0b
const ALIGN_16 = 4

function unsigned(value: number): Code {
  return value < 0x80 ? [value] : [(value & 0x7f) | 0x80, unsigned(value >>> 7)]
}

/** An i32 from 0 to 63. */
function small(value: number): Code {
  return [0x41, value]
}

function operator(opcode: number): (...operands: Code[]) => Code {
  return (...operands) => operands.reduce((left, right) => [left, right, SIMD, unsigned(opcode)])
}

export const and = operator(0x4e)
export const xor = operator(0x51)
export const add = operator(0xae)
export const shiftLeft = (value: Code, bits: number): Code => operator(0xab)(value, small(bits))
export const shiftRight = (value: Code, bits: number): Code => operator(0xad)(value, small(bits))
export const get = (local: number): Code => [0x20, local]
export const set = (local: number, value: Code): Code => [value, 0x21, local]
/** Memory is addressed in vectors. */
export const load = (index: number): Code => [small(0), SIMD, 0x00, ALIGN_16, unsigned(16 * index)]
export const store = (index: number, value: Code): Code => [
  small(0),
  value,
  SIMD,
  0x0b,
  ALIGN_16,
  unsigned(16 * index),
]

function flatten(code: Code): number[] {
  return (code as unknown[]).flat(Infinity) as number[]
}

function sized(code: Code): Code {
  const bytes = flatten(code)
  return [unsigned(bytes.length), bytes]
}

export interface Program {
  run(this: void): void
  /** One page. */
  memory: ArrayBuffer
}

export function compile(locals: number, body: Code): Program {
  const [F, M] = [0x66, 0x6d]
  const module = [
    [0x00, 0x61, 0x73, 0x6d, 1, 0, 0, 0],
    [1, sized([1, 0x60, 0, 0])], // One type: nothing in, nothing out.
    [3, sized([1, 0])], // One function of that type.
    [5, sized([1, 1, 1, 1])], // One memory, of one page.
    [7, sized([2, [1, F, 0, 0], [1, M, 2, 0]])], // Both are exported.
    [10, sized([1, sized([1, locals, V128, body, END])])],
  ]
  const { f, m } = new WebAssembly.Instance(new WebAssembly.Module(Uint8Array.from(flatten(module)))).exports
  return { run: f as () => void, memory: (m as WebAssembly.Memory).buffer }
}
