import { expect, test } from 'vitest'
import { TakedownQuestions } from '../../src/engine/moderation/questions.ts'
import { Tasks } from '../../src/runtime/concurrency/tasks.ts'
import { VirtualClock } from '../support/virtual-clock.js'

function setUp(answer) {
  const [clock, notes, asked] = [new VirtualClock(() => 0.5), new Map(), []]
  const relay = { statusOf: () => undefined, ask: (did) => (asked.push(did), answer(asked.length)) }
  const tasks = new Tasks(clock, new AbortController().signal, (error) => asked.push(error))
  return { clock, notes, asked, questions: new TakedownQuestions(relay, notes, tasks, () => {}) }
}

test('a question stays stored while the relay is being asked', async () => {
  const { clock, notes, asked, questions } = setUp(() => new Promise(() => {}))
  questions.hear('a', false)
  await clock.run(3000)
  questions.hear('b', false)
  expect([asked, notes.get('questions')]).toEqual([['a'], '["a","b"]'])
})

test('a question is put again until the relay answers', async () => {
  const { clock, notes, asked, questions } = setUp(async (tries) => tries === 3)
  questions.hear('a', false)
  await clock.run(60_000)
  expect([asked, notes.get('questions')]).toEqual([['a', 'a', 'a'], undefined])
})

test('a flood is put to the relay at ten a second', async () => {
  const { clock, asked, questions } = setUp(async () => true)
  for (let count = 0; count < 500; count++) questions.hear(`did${count}`, false)
  await clock.run(12_050)
  expect(asked).toHaveLength(101)
})
