import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import tseslint from 'typescript-eslint'

/** The folders that each may import from. docs/architecture.md shows the same. */
const BASE = ['runtime', 'format']
const LAYERS = {
  'src/format': [],
  'src/web': ['format'],
  'src/runtime': ['format'],
  'src/net': BASE,
  'src/store': BASE,
  'src/engine': ['net', ...BASE],
  'src/sync': ['engine', 'store', 'net', ...BASE],
  'src/gateway': ['engine', 'store', 'net', ...BASE],
  routes: ['gateway', 'store', 'net', ...BASE],
}
const FOLDERS = ['cli', ...Object.keys(LAYERS).map((path) => path.split('/').pop())]
const IN_BROWSER = ['src/format', 'src/web']

const layers = Object.entries(LAYERS).map(([path, allowed]) => {
  const barred = FOLDERS.filter((folder) => !allowed.includes(folder) && !path.endsWith(folder))
  const patterns = [{ regex: `^(\\.\\./)+(src/)?(${barred.join('|')})/`, message: 'Imports run one way.' }]
  if (IN_BROWSER.includes(path)) patterns.push({ regex: '^node:', message: 'This folder runs in a browser.' })
  return { files: [`${path}/**/*.ts`], rules: { 'no-restricted-imports': ['error', { patterns }] } }
})

const DIRECT_TIME = [
  'MemberExpression[object.name=/^(Date|performance)$/][property.name="now"]',
  'NewExpression[callee.name="Date"][arguments.length=0]',
  'CallExpression[callee.name=/^set(Timeout|Interval)$/]',
]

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
    files: ['test/web/**', 'test/package/install.test.js'],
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
  {
    files: ['{src,routes}/**/*.ts'],
    ignores: ['src/runtime/clock.ts', ...IN_BROWSER.map((path) => `${path}/**`)],
    rules: {
      'no-restricted-syntax': [
        'error',
        ...DIRECT_TIME.map((selector) => ({ selector, message: 'Time comes from runtime/clock.ts.' })),
      ],
    },
  },
)
