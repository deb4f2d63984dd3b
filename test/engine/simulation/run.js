// Runs seeded histories of the engine: node test/engine/simulation/run.js [--from N] [--count N] [--without GUARD] [--trace]
import { registerHooks } from 'node:module'
import { parseArgs } from 'node:util'
import { GUARDS } from './guards.js'

const { values } = parseArgs({
  options: {
    from: { type: 'string', default: '1' },
    count: { type: 'string', default: '100000' },
    without: { type: 'string' },
    trace: { type: 'boolean' },
  },
})

if (values.without !== undefined) {
  const [file, guard, replacement] = GUARDS[values.without]
  registerHooks({
    load(url, context, nextLoad) {
      const loaded = nextLoad(url, context)
      if (!url.endsWith(`/src/engine/${file}`)) return loaded
      const source = String(loaded.source)
      if (!source.includes(guard)) throw new Error(`${file} no longer has that guard`)
      return { ...loaded, source: source.replace(guard, replacement) }
    },
  })
}

const { runHistory } = await import('./history.js')
const [from, count] = [Number(values.from), Number(values.count)]
for (let seed = from; seed < from + count; seed++) {
  try {
    await runHistory(seed, values.trace ? console.log : undefined)
  } catch (error) {
    console.log(`seed ${seed}: ${values.trace ? error.stack : error.message.split('\n')[0]}`)
    process.exit(1)
  }
}
console.log(`${count} histories hold`)
