import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import tseslint from 'typescript-eslint'

/** What each folder may import from. docs/architecture.md draws the same thing. */
const LAYERS = {
  'src/format': [],
  'src/web': ['format'],
  'src/state': ['format'],
  'src/transcode': ['format'],
  'src/config': ['transcode', 'format'],
  'src/upstream': ['config', 'state', 'transcode', 'format'],
  'src/identity': ['upstream', 'state', 'format'],
  'src/snapshot': ['transcode'],
  'src/client': ['identity', 'upstream', 'config', 'state', 'transcode', 'format'],
  'src/gateway': ['snapshot', 'identity', 'upstream', 'config', 'state', 'transcode', 'format'],
  routes: ['gateway', 'client', 'snapshot', 'identity', 'config', 'state', 'transcode', 'format'],
}
const FOLDERS = ['cli', ...Object.keys(LAYERS).map((path) => path.split('/').pop())]
const IN_BROWSER = ['src/format', 'src/web']

const layers = Object.entries(LAYERS).map(([path, allowed]) => {
  const barred = FOLDERS.filter((folder) => !allowed.includes(folder) && !path.endsWith(folder))
  const patterns = [{ regex: `^(\\.\\./)+(src/)?(${barred.join('|')})/`, message: 'Imports run one way.' }]
  if (IN_BROWSER.includes(path)) patterns.push({ regex: '^node:', message: 'This folder runs in a browser.' })
  return { files: [`${path}/**/*.ts`], rules: { 'no-restricted-imports': ['error', { patterns }] } }
})

export default defineConfig(
  { ignores: ['dist'] },
  js.configs.recommended,
  { files: ['**/*.js'], languageOptions: { globals: globals.node } },
  { files: ['test/browser/**'], languageOptions: { globals: globals.browser } },
  {
    files: ['**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: { '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }] },
  },
  ...layers,
)
