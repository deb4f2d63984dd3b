import { figure } from './report.js'

const WIDTH = 720
const LABELS = 200
const LONGEST = 440
const LINE = 28
const STYLE = `text{font:14px system-ui,sans-serif;fill:#1f2933}.title{font-weight:600}rect{fill:#9aa5b1}
.ours{fill:#2563eb}.page{fill:#fff}
@media (prefers-color-scheme:dark){text{fill:#e4e7eb}rect{fill:#616e7c}.ours{fill:#60a5fa}.page{fill:#0d1117}}`

/** File names from the command line end up in titles. */
function escaped(text) {
  return text.replace(/[<>&]/g, (char) => `&#${char.charCodeAt(0)};`)
}

/** An SVG with a bar chart for each panel. */
export function drawChart(panels) {
  const shapes = []
  let y = 0
  for (const { title, bars } of panels) {
    shapes.push(`<text class="title" x="16" y="${(y += LINE)}">${escaped(title)}</text>`)
    const most = Math.max(...bars.map(({ value }) => value))
    for (const { label, value, ours } of bars) {
      const length = Math.max(Math.round((LONGEST * value) / most), 2)
      y += LINE
      shapes.push(
        `<text x="${LABELS}" y="${y}" text-anchor="end">${escaped(label)}</text>`,
        `<rect${ours ? ' class="ours"' : ''} x="${LABELS + 10}" y="${y - 15}" width="${length}" height="20" rx="3"/>`,
        `<text x="${LABELS + 18 + length}" y="${y}">${figure(value)}</text>`,
      )
    }
    y += LINE / 2
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" viewBox="0 0 ${WIDTH} ${y + 8}" role="img">
<style>${STYLE}</style>
<rect class="page" width="100%" height="100%"/>
${shapes.join('\n')}
</svg>
`
}
