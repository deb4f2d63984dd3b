// npm run fuzz -- [--cases N] [--seed N] [--only TARGET]
import { parseArgs } from 'node:util'
import { fuzz, TARGET_NAMES } from './fuzzer.js'

const { values } = parseArgs({
  options: {
    cases: { type: 'string', default: '50000' },
    seed: { type: 'string', default: '1' },
    only: { type: 'string' },
  },
})
const targets = TARGET_NAMES.filter((name) => name === (values.only ?? name))
if (targets.length === 0 || ![values.cases, values.seed].every((value) => /^\d{1,9}$/.test(value))) {
  console.error(`--cases and --seed take whole numbers, and --only one of ${TARGET_NAMES.join(', ')}`)
  process.exit(2)
}
for (const target of targets)
  console.log(target, await fuzz(target, Number(values.seed), Number(values.cases)))
