// WebSocket text frames as a server sends them (RFC 6455). `ws` makes two writes for each, and events come by the million.

const FINAL_TEXT = 0x81
const MAX_HEADER_SIZE = 10

/** A frame for each text in UTF-8, end to end. */
export function textFrames(texts: Uint8Array[]): Buffer {
  const frames = Buffer.allocUnsafe(texts.reduce((sum, { length }) => sum + MAX_HEADER_SIZE + length, 0))
  let at = 0
  for (const text of texts) {
    const size = text.length
    frames[at++] = FINAL_TEXT
    frames[at++] = size < 126 ? size : size < 0x1_0000 ? 126 : 127
    if (size >= 0x1_0000) at = frames.writeBigUInt64BE(BigInt(size), at)
    else if (size >= 126) at = frames.writeUInt16BE(size, at)
    frames.set(text, at)
    at += size
  }
  return frames.subarray(0, at)
}
