// Builds dist/: the Node code with tsc, and the page and its worker as bundles.
import { execFileSync } from 'node:child_process'
import { copyFileSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { build } from 'esbuild'

rmSync('dist', { recursive: true, force: true })
const tsc = createRequire(import.meta.url).resolve('typescript/lib/tsc.js')
execFileSync(process.execPath, [tsc, '--project', 'tsconfig.build.json'], { stdio: 'inherit' })
await build({
  entryPoints: ['src/web/page/app.ts', 'src/web/page/worker.ts', 'src/web/page/app.css'],
  outdir: 'dist/web',
  bundle: true,
  minify: true,
  format: 'esm',
  target: 'es2022',
})
for (const name of ['index.html', 'icon.svg']) copyFileSync(`src/web/page/${name}`, `dist/web/${name}`)
