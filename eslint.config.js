import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import tseslint from 'typescript-eslint'

/** What each folder may import from. docs/architecture.md draws the same thing. */
const CORE = ['compression', 'concurrency', 'memory', 'format']
const LAYERS = {
  'src/format': [],
  'src/concurrency': [],
  'src/serving': [],
  'src/browser': ['format'],
  'src/web': ['browser', 'format'],
  'src/memory': ['format'],
  'src/state': ['format'],
  'src/compression': ['concurrency', 'format'],
  'src/files': CORE,
  'src/workers': ['files', ...CORE],
  'src/config': CORE,
  'src/upstream': ['config', 'state', ...CORE],
  'src/firehose': ['upstream', ...CORE],
  'src/identity': ['upstream', 'state', ...CORE],
  'src/snapshot': ['files', ...CORE],
  'src/folder': ['files', ...CORE],
  'src/client': ['workers', 'identity', 'upstream', 'config', 'state', 'files', ...CORE],
  'src/sync': ['client', 'folder', 'firehose', 'identity', 'upstream', 'config', 'files', ...CORE],
  'src/tap': ['serving', 'sync', 'client', 'folder', 'identity', 'upstream', 'config', ...CORE],
  'src/backup': ['sync', 'client', 'folder', 'identity', 'upstream', 'config', 'workers', 'files', ...CORE],
  'src/gateway': [
    'firehose',
    'snapshot',
    'identity',
    'upstream',
    'config',
    'state',
    'workers',
    'files',
    ...CORE,
  ],
  routes: ['serving', 'gateway', 'snapshot', 'identity', 'upstream', 'config', 'state', 'workers', ...CORE],
}
const FOLDERS = ['cli', ...Object.keys(LAYERS).map((path) => path.split('/').pop())]
const IN_BROWSER = ['src/format', 'src/browser', 'src/web']

const layers = Object.entries(LAYERS).map(([path, allowed]) => {
  const barred = FOLDERS.filter((folder) => !allowed.includes(folder) && !path.endsWith(folder))
  const patterns = [{ regex: `^(\\.\\./)+(src/)?(${barred.join('|')})/`, message: 'Imports run one way.' }]
  if (IN_BROWSER.includes(path)) patterns.push({ regex: '^node:', message: 'This folder runs in a browser.' })
  return { files: [`${path}/**/*.ts`], rules: { 'no-restricted-imports': ['error', { patterns }] } }
})

/** A project that installs us may hold two copies of a package, and then each has classes of its own. */
const noForeignInstanceof = {
  create: (context) => ({
    'BinaryExpression[operator="instanceof"]'({ right }) {
      let name = right
      while (name.type === 'MemberExpression') name = name.object
      const { references } = context.sourceCode.getScope(name)
      const [definition] = references.find(({ identifier }) => identifier === name)?.resolved?.defs ?? []
      if (definition?.type === 'ImportBinding' && !/^(\.|node:)/.test(definition.parent.source.value))
        context.report({
          node: right,
          message: "Tell another package's values by their shape, not their class.",
        })
    },
  }),
}

export default defineConfig(
  { ignores: ['dist'] },
  js.configs.recommended,
  { files: ['**/*.js'], languageOptions: { globals: globals.node } },
  {
    files: ['test/browser/**', 'test/package/install.test.js'],
    languageOptions: { globals: globals.browser },
  },
  {
    files: ['**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { local: { rules: { 'no-foreign-instanceof': noForeignInstanceof } } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      'local/no-foreign-instanceof': 'error',
    },
  },
  ...layers,
)
