// Line charts over time. The pointer, or the arrow keys, read off the values at one moment.

import { h } from './dom.js';
import { clock, compact, duration, rate } from './format.js';
import { perSecond, total, worst } from './series.js';

const WIDTH = 1000;
const HEIGHT = 100;
const MINUTE_MS = 60_000;
const KEY_STEPS = { ArrowLeft: -1 / 60, ArrowRight: 1 / 60 };

// The moment being read, as a share of the width. It is common to all charts, so that they can be compared.
let cursor = null;

// ceiling rounds up to a number whose half is round too.
function ceiling(value) {
  const magnitude = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return magnitude * [2, 3, 4, 6, 8, 10].find((step) => step * magnitude >= value);
}

function ceilingOfSeconds(seconds) {
  const unit = seconds > 48 * 3600 ? 86400 : seconds > 2 * 3600 ? 3600 : seconds > 100 ? 60 : 1;
  return unit * Math.max(unit === 60 ? 4 : 0, ceiling(seconds / unit));
}

function trace(points, x, y) {
  return points.map((p, i) => {
    if (p.value == null) return '';
    return `${points[i - 1]?.value == null ? 'M' : 'L'}${x(p.at).toFixed(1)} ${y(p.value).toFixed(1)}`;
  }).join('');
}

// chart draws lines, each [label, series], of the same moments.
function chart(page, title, lines, format, roundUp = ceiling) {
  const moments = lines[0][1].map((p) => p.at);
  const end = moments.at(-1);
  const span = MINUTE_MS * Math.max(1, Math.ceil((end - moments[0]) / MINUTE_MS));
  const top = roundUp(Math.max(0, ...lines.flatMap(([, points]) => points.map((p) => p.value ?? 0))));
  const x = (at) => WIDTH * (1 - (end - at) / span);
  const y = (value) => HEIGHT * (1 - value / top);
  const read = Math.max(0, moments.findLastIndex((at) => x(at) <= (cursor ?? 1) * WIDTH));

  const point = (share) => {
    cursor = share == null ? null : Math.min(1, Math.max(0, share));
    page.redraw();
  };
  const handlers = {
    onpointermove: (event) => {
      const box = event.currentTarget.getBoundingClientRect();
      point((event.clientX - box.left) / box.width);
    },
    onpointerleave: () => point(null),
    onblur: () => queueMicrotask(() => point(null)), // a blur can come in the middle of a render
    onkeydown: (event) => {
      if (event.key in KEY_STEPS) point((cursor ?? 1) + KEY_STEPS[event.key]);
      else if (event.key === 'Escape') point(null);
    },
  };

  const reading = ([label, points]) => `${label} ${format(points[read].value)}`;
  return h('figure.chart',
    h('figcaption', h('h3', title), cursor != null && h('span.muted', clock(moments[read]))),
    h('div.scale', { 'aria-hidden': 'true' }, [top, top / 2, 0].map((value) => h('span', format(value)))),
    h('div.plot', { tabindex: 0, role: 'img', 'aria-label': `${title}: ${lines.map(reading).join(', ')}`, ...handlers },
      h('svg', { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: 'none' },
        [0, HEIGHT / 2, HEIGHT].map((at) => h('line.grid', { x1: 0, x2: WIDTH, y1: at, y2: at })),
        lines.map(([, points], i) => h('path', { class: `series-${i}`, d: trace(points, x, y) })),
        cursor != null && h('line.cursor', { x1: x(moments[read]), x2: x(moments[read]), y1: 0, y2: HEIGHT }))),
    h('div.span', { 'aria-hidden': 'true' }, h('span', `${span / MINUTE_MS} min ago`), h('span', 'now')),
    h('ul.legend', lines.map(([label, points], i) =>
      h('li', { class: `series-${i}` }, label, ' ', h('strong', format(points[read].value))))));
}

export function overallCharts(page) {
  const withSinks = (line) => (page.status.sinks.length ? [line] : []);
  return h('div.charts',
    chart(page, 'Throughput', [
      ['Messages', perSecond('streams', 'received')],
      ['Events', perSecond('streams', 'events')],
      ...withSinks(['Delivered', perSecond('sinks', 'delivered')]),
    ], rate),
    chart(page, 'Lag', [
      ['Slowest stream', worst('streams', 'lag_seconds')],
      ...withSinks(['Slowest sink', worst('sinks', 'lag_seconds')]),
    ], duration, ceilingOfSeconds));
}

export function streamCharts(page, name) {
  return h('div.charts',
    chart(page, 'Throughput', [
      ['Received', perSecond('streams', 'received', name)],
      ['Events', perSecond('streams', 'events', name)],
    ], rate),
    chart(page, 'Lag', [['Behind by', worst('streams', 'lag_seconds', name)]], duration, ceilingOfSeconds),
    chart(page, 'Backlog', [['Messages', total('streams', 'lag_messages', name)]], compact));
}

export function sinkCharts(page, name) {
  return h('div.charts',
    chart(page, 'Throughput', [
      ['Delivered', perSecond('sinks', 'delivered', name)],
      ['Dead letters', perSecond('sinks', 'dead_letters', name)],
    ], rate),
    chart(page, 'Lag', [['Behind by', worst('sinks', 'lag_seconds', name)]], duration, ceilingOfSeconds),
    chart(page, 'Backlog', [['Events', total('sinks', 'lag_events', name)]], compact));
}
