import { markup } from './markup.js'

export const STYLE = markup`<style>
:root {
  color-scheme: light dark;
  --page: #f5f6f8; --card: #fff; --ink: #1b2230; --soft: #5b6577; --line: #e0e4eb;
  --good: #157347; --bad: #c2283a; --write: #2f5fd0; --read: #2aa198; --lag: #a86400;
  --replica: #c9ece7; --held-out: #fbe3b0; --deposed: #e2d8f5; --down: #d9dde4; --outage: #c2283a17;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #11151c; --card: #1a202a; --ink: #e7ebf2; --soft: #9ca7b9; --line: #2d3644;
    --good: #57cf94; --bad: #ff8591; --write: #7fa4ff; --read: #35b8ad; --lag: #f0b04a;
    --replica: #1b4a47; --held-out: #5b4517; --deposed: #42346a; --down: #363e4b; --outage: #ff85911f;
  }
}
* { box-sizing: border-box; }
body { margin: 0; background: var(--page); color: var(--ink); font: 15px/1.45 system-ui, sans-serif; }
main { max-width: 1140px; margin: auto; padding: 28px 20px; display: grid; gap: 16px; overflow-wrap: anywhere; }
main > * { min-width: 0; }
h1, h2, p, ul, dl, dd { margin: 0; padding: 0; }
h1 { font-size: 26px; line-height: 1.25; }
h2 { font-size: 16px; margin-bottom: 8px; }
header { display: flex; flex-wrap: wrap; gap: 12px; justify-content: space-between; align-items: center; }
.soft, dt, .note { color: var(--soft); font-size: 13px; }
.verdict { padding: 10px 18px; border: 2px solid; border-radius: 10px; background: var(--card); text-align: center; }
.verdict strong { display: block; font-size: 20px; }
.kept { color: var(--good); }
.broken { color: var(--bad); }
section, .figures div { background: var(--card); border: 1px solid var(--line); border-radius: 10px; padding: 14px 16px; }
.figures { display: grid; gap: 10px; grid-template-columns: repeat(auto-fit, minmax(160px, 1fr)); }
.figures div { padding: 10px 12px; }
.value { font-size: 24px; font-weight: 600; }
.note { font-size: 12px; }
.columns { display: grid; gap: 16px; grid-template-columns: minmax(0, 2fr) minmax(0, 3fr); align-items: start; }
@media (max-width: 760px) { .columns { grid-template-columns: minmax(0, 1fr); } }
ul { list-style: none; }
table { width: 100%; border-collapse: collapse; font-size: 13.5px; }
td { padding: 4px 10px 4px 0; border-top: 1px solid var(--line); vertical-align: top; }
td:not(:last-child) { white-space: nowrap; width: 1%; font-variant-numeric: tabular-nums; }
td.time { text-align: right; color: var(--soft); }
.promises td:first-child, tr.fault, tr.repair { font-weight: 600; }
.fault { color: var(--bad); }
.repair { color: var(--good); }
.legend { display: flex; flex-wrap: wrap; gap: 2px 16px; font-size: 13px; color: var(--soft); margin-top: 6px; }
.legend i { display: inline-block; width: 11px; height: 11px; border-radius: 3px; margin-right: 5px; background: var(--paint); }
.chart { overflow-x: auto; }
svg { display: block; width: 100%; min-width: 760px; font-size: 12px; }
svg text { fill: var(--soft); }
svg rect, svg path { fill: var(--paint); }
svg .heading { fill: var(--ink); font-size: 13px; font-weight: 600; }
svg .state text { fill: var(--ink); pointer-events: none; }
svg .state.primary text, svg .pin text { fill: var(--card); font-weight: 600; }
svg .grid { stroke: var(--line); }
svg .pin line { stroke: currentColor; stroke-dasharray: 3 3; }
svg .pin circle { fill: currentColor; }
svg .outage text { fill: var(--bad); }
svg .lag { fill-opacity: 0.75; }
.primary, .writes { --paint: var(--write); }
.reads { --paint: var(--read); }
.failed { --paint: var(--bad); }
.lag { --paint: var(--lag); }
.replica { --paint: var(--replica); }
.held-out { --paint: var(--held-out); }
.deposed { --paint: var(--deposed); }
.down { --paint: var(--down); }
.outage { --paint: var(--outage); }
</style>`
