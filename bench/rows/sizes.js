// Bytes on the wire, and the table that the zstd settings are chosen from.
import { zstdCompressSync, zstdDecompressSync } from 'node:zlib'
import { FORMATS } from '../../src/format/codecs/formats.ts'
import { DEFAULT_ZSTD_LEVEL, zstdOptions } from '../../src/runtime/compression/compress.ts'
import { convert } from '../../test/support/format.js'
import { medians, timeOf } from '../support/measure.js'
import { count, figure, ms } from '../support/report.js'
import { assertSame } from '../support/trees.js'

/** Levels, each with the log of its window. The gateway uses a level's own window, which is the first given. */
const SETTINGS = [
  [1, 19],
  [3, 21],
  [5, 21],
  [6, 21],
  [6, 19],
  [6, 23],
  [7, 21],
  [9, 22],
  [12, 22],
]

export async function sizes({ report, stage, inputs }) {
  const gateway = await stage.gateway()
  const rows = []
  for (const { name, car, did, signingKey, real } of inputs.filter((input) => input.signingKey)) {
    stage.host({ did, signingKey, exported: [car] })
    const bars = [{ label: 'CAR from the PDS', value: car.length }]
    const cells = [name, count(car.length)]
    const sent = {}
    for (const format of ['car', 'star-l0', 'star-lite']) {
      const expected = await convert(car, format)
      const response = await stage.fetch(gateway, { did }, `accept=${format}`)
      response.check([expected])
      sent[format] = response.body.length
      cells.push(count(expected.length), count(sent[format]))
      bars.push({
        label: `${FORMATS[format].label}, zstd`,
        value: sent[format],
        ours: format === 'star-lite',
      })
    }
    rows.push(cells)
    const zipped = zstdCompressSync(car, zstdOptions(DEFAULT_ZSTD_LEVEL)).length
    for (const [peer, size, most] of [
      ['the raw CAR', car.length, 0.175],
      ['that CAR under zstd', zipped, 0.5],
    ]) {
      report.row(`Bytes on the wire, ${name}`, {
        ours: count(sent['star-lite']),
        peer: `${peer}: ${count(size)}`,
        value: sent['star-lite'] / size,
        most: real && most,
      })
    }
    report.bars.sizes = {
      title: `Download of ${name}, MB`,
      bars: bars.map((bar) => ({ ...bar, value: bar.value / 1e6 })),
    }
  }
  report.table(
    'Bytes in each format',
    ['Repo', 'CAR from the PDS', 'CAR', 'zstd', 'STAR-L0', 'zstd', 'STAR-lite', 'zstd'],
    rows,
  )
}

export async function zstd({ report, scale, inputs }) {
  const rows = SETTINGS.map(([level, windowLog]) => [level, `${2 ** (windowLog - 20)} MiB`])
  for (const { name, car } of inputs) {
    const starLite = await convert(car, 'star-lite')
    for (const [index, [level, windowLog]] of SETTINGS.entries()) {
      const compress = () => zstdCompressSync(starLite, zstdOptions(level, windowLog))
      const packed = compress()
      assertSame(zstdDecompressSync(packed), [starLite], `${name} at level ${level}`)
      const { time } = await medians(scale.fewRounds, { time: timeOf(compress, scale.repeatFor / 5) })
      const zipped = zstdCompressSync(car, zstdOptions(level, windowLog))
      rows[index].push(figure(packed.length / car.length), figure(packed.length / zipped.length), ms(time))
    }
  }
  const head = inputs.flatMap(({ name }) => [`${name}: share of the CAR`, 'Of the CAR under zstd', 'Time'])
  report.table('STAR-lite under zstd', ['Level', 'Window', ...head], rows, false)
}
