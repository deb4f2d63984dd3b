// Real pictures, drawn here: hills under a sky, as PNG.
import { crc32, deflateSync } from 'node:zlib'

const SKIES = [
  [
    [70, 130, 220],
    [200, 230, 250],
  ],
  [
    [60, 40, 110],
    [255, 160, 90],
  ],
]

function chunk(type, data) {
  const bytes = Buffer.concat([Buffer.alloc(4), Buffer.from(type), data, Buffer.alloc(4)])
  bytes.writeUInt32BE(data.length)
  bytes.writeUInt32BE(crc32(bytes.subarray(4, -4)), bytes.length - 4)
  return bytes
}

/** An even seed gives noon, and an odd one dusk. `x` and `y` go from 0 to 1. */
function colourAt(x, y, seed) {
  const [top, low] = SKIES[seed % 2]
  const ridge = (depth) => 0.5 + 0.14 * depth + 0.06 * Math.sin((5 + 2 * depth) * x + 2 * depth + seed)
  const hill = [2, 1, 0].find((depth) => y > ridge(depth))
  if (hill !== undefined) return [70, 140, 90].map((part) => part * (1 - 0.22 * hill) * (seed % 2 ? 0.55 : 1))
  if (Math.hypot(1.5 * (x - 0.7), y - (seed % 2 ? 0.46 : 0.2)) < 0.09) return [255, 240, 190]
  return top.map((part, index) => part + (low[index] - part) * Math.min(y / 0.55, 1))
}

export function pictureOf(seed, width = 720, height = 480) {
  const rows = Buffer.alloc(height * (1 + 3 * width))
  for (let y = 0; y < height; y++)
    for (let x = 0; x < width; x++)
      rows.set(colourAt(x / width, y / height, seed), y * (1 + 3 * width) + 1 + 3 * x)
  const header = Buffer.from([0, 0, width >> 8, width, 0, 0, height >> 8, height, 8, 2, 0, 0, 0])
  const signature = Buffer.from('\x89PNG\r\n\x1a\n', 'latin1')
  return Buffer.concat([
    signature,
    chunk('IHDR', header),
    chunk('IDAT', deflateSync(rows)),
    chunk('IEND', Buffer.alloc(0)),
  ])
}
