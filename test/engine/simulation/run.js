// Runs seeded histories of the engine: node test/engine/simulation/run.js [--only folder|mirror|jetstream|relays] [--from N] [--count N] [--without GUARD] [--trace]
import { registerHooks } from 'node:module'
import { parseArgs } from 'node:util'
import { GUARDS } from './guards.js'

const { values } = parseArgs({
  options: {
    from: { type: 'string', default: '1' },
    count: { type: 'string', default: '100000' },
    only: { type: 'string' },
    without: { type: 'string' },
    trace: { type: 'boolean' },
  },
})

if (values.without !== undefined) {
  const [file, guard, replacement] = Object.assign({}, ...Object.values(GUARDS))[values.without]
  registerHooks({
    load(url, context, nextLoad) {
      const loaded = nextLoad(url, context)
      if (!url.endsWith(`/${file}`) || !url.includes('/src/')) return loaded
      const source = String(loaded.source)
      if (!source.includes(guard)) throw new Error(`${file} no longer has that guard`)
      return { ...loaded, source: source.replace(guard, replacement) }
    },
  })
}

const kinds = {
  folder: (await import('./history.js')).History,
  mirror: (await import('./mirror-history.js')).MirrorHistory,
  jetstream: (await import('./hints-history.js')).HintsHistory,
  relays: (await import('./relays-history.js')).RelaysHistory,
}
const names = values.only === undefined ? Object.keys(kinds) : [values.only]
const [from, count] = [Number(values.from), Number(values.count)]
for (const name of names) {
  for (let seed = from; seed < from + count; seed++) {
    try {
      await new kinds[name](seed, values.trace ? console.log : undefined).run()
    } catch (error) {
      console.log(`${name}, seed ${seed}: ${values.trace ? error.stack : error.message.split('\n')[0]}`)
      process.exit(1)
    }
  }
  console.log(`${count} histories hold: ${name}`)
}
