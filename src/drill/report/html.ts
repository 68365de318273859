import type { DrillResult } from '../types.js'
import { Chart } from './chart.js'
import { figuresOf, formatClock, setupOf, STATE_LABELS, verdictOf } from './facts.js'
import { markup, type Markup } from './markup.js'
import { STYLE } from './style.js'

const LEGEND = { ...STATE_LABELS, writes: 'writes', reads: 'reads', failed: 'failed calls', lag: 'lag' }

/** One page that needs no script, no other file and no network. */
export function renderHtml(result: DrillResult): string {
  const verdict = result.passed ? 'Passed' : 'Failed'
  return markup`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>${verdict}: ${result.scenario} drill</title>
${STYLE}
</head>
<body>
<main>
<header>
<div>
<p class="soft">pg-switchyard drill · ${result.startedAt.slice(0, 19).replace('T', ' ')} UTC</p>
<h1>${result.scenario}</h1>
<p>${result.description}</p>
<p class="soft">${setupOf(result).join(' · ')}</p>
</div>
<p class="verdict ${result.passed ? 'kept' : 'broken'}"><strong>${verdict}</strong> ${verdictOf(result)}</p>
</header>
<dl class="figures">${figuresOf(result).map(
    ({ label, value, note }) =>
      markup`<div><dt>${label}</dt><dd class="value">${value}</dd><dd class="note">${note}</dd></div>`,
  )}</dl>
<section aria-label="Timeline">
<div class="chart">${new Chart(result).render()}</div>
<ul class="legend">${Object.entries(LEGEND).map(([paint, label]) => markup`<li class="${paint}"><i></i>${label}</li>`)}</ul>
</section>
<div class="columns">
<section><h2>Promises</h2><table class="promises">${promiseRows(result)}</table></section>
<section><h2>Events</h2><table class="events">${eventRows(result)}</table></section>
</div>
</main>
</body>
</html>
`.toString()
}

function promiseRows({ promises }: DrillResult): Markup[] {
  return promises.map(({ kept, text, detail }) => {
    const fate = kept ? 'kept' : 'broken'
    return markup`<tr><td class="${fate}">${fate}</td><td>${text}${!kept && markup`<p class="broken">${detail}</p>`}</td></tr>\n`
  })
}

/** The drill's own steps carry the numbers of their pins in the chart. */
function eventRows({ events }: DrillResult): Markup[] {
  let steps = 0
  return events.map(({ at, kind, message }) => {
    const pin = kind !== 'router' && `${++steps}. `
    return markup`<tr class="${kind}"><td class="time">${formatClock(at)}</td><td>${pin}${message}</td></tr>\n`
  })
}
