import { overallCharts } from '../lib/chart.js';
import { h } from '../lib/dom.js';
import { count, duration, plural, rate, secondsBetween, words } from '../lib/format.js';
import {
  card, cardHeading, empty, heading, lagText, link, linkButton, notice, stateBadge, subjectLink, table,
} from '../lib/parts.js';
import { href } from '../lib/route.js';
import { latest, perSecond } from '../lib/series.js';

const PROBLEMS_SHOWN = 8;

export default function overview(page) {
  const expanded = new Set();

  // noun is 'problem' or 'warning'.
  function listing(noun, list) {
    const all = expanded.has(noun);
    const toggle = () => {
      if (!expanded.delete(noun)) expanded.add(noun);
      page.redraw();
    };
    return h(`section.card.${noun}s`, { key: noun },
      cardHeading(plural(list.length, noun), list.length > PROBLEMS_SHOWN &&
        h('button', { type: 'button', onclick: toggle }, all ? 'Show fewer' : 'Show all')),
      h('ul', list.slice(0, all ? undefined : PROBLEMS_SHOWN).map((p, i) =>
        h('li', { key: `${p.subject}/${p.name}/${i}` }, h('span.subject', subjectOf(p)), h('span', p.message)))));
  }

  function problems({ problems: list }) {
    if (list.length) return listing('problem', list);
    return notice('good', h('strong', 'No problems.'), ' Nothing is down, stalled or quarantined.');
  }

  return {
    title: 'Overview',
    draw() {
      const { status } = page;
      const up = duration(Math.round(secondsBetween(status.started, status.time)));
      const store = { sqlite: 'SQLite', postgres: 'PostgreSQL' }[status.store.kind] ?? status.store.kind;
      return [
        heading('Overview', `Up for ${up} · ${store} store · ${plural(status.nodes.length, 'node')}`,
          linkButton('Why did it not fire?', 'try')),
        problems(status), status.warnings.length > 0 && listing('warning', status.warnings),
        tiles(status), card('charts', overallCharts(page)),
        h('div.pair', streams(status), sinks(status)),
      ];
    },
  };
}

function subjectOf({ subject, name }) {
  if (subject === 'cluster') return link(name ? `${subject} ${name}` : subject, 'nodes');
  return [subject, ' ', ['stream', 'trigger', 'sink'].includes(subject) ? subjectLink(subject, name) : name];
}

function tiles({ triggers, store }) {
  const tile = (label, value, note, to) =>
    h('a.tile', { href: to }, h('span', label), h('strong', value), h('span.muted', note));
  const others = Object.entries(triggers.by_state).filter(([state]) => state !== 'active')
    .map(([state, n]) => `${count(n)} ${words(state)}`).join(', ');
  return h('div.tiles',
    tile('Triggers', count(triggers.total), others || (triggers.total ? 'all active' : 'none yet'), href('triggers')),
    tile('Events', rate(latest(perSecond('streams', 'events'))), 'fired and stored', href('events')),
    tile('Parked', count(store.error ? null : triggers.parked), 'messages that wait for a trigger',
      href('triggers', { state: ['quarantined', 'paused', 'catching_up'].find((state) => triggers.by_state[state]) })),
    store.error ? tile('Dead letters', count(null), 'the store is away', href('dead'))
      : tile('Dead letters', count(store.dead_letters), store.dead_letters ? 'to retry or drop' : 'none', href('dead')));
}

function streams(status) {
  return card('streams', cardHeading('Streams'), status.streams.length
    ? table('Streams', status.streams, (s) => s.name, [
      ['Name', (s) => subjectLink('stream', s.name)],
      ['State', (s) => stateBadge(s)],
      ['Received', (s) => rate(latest(perSecond('streams', 'received', s.name))), 'number'],
      ['Backlog', (s) => lagText(s, 'lag_messages'), 'number'],
      ['Lag', (s) => lagText(s, 'lag_seconds'), 'number'],
    ])
    : empty('No streams', 'Name a broker under ', h('code', 'streams'), ' in the configuration.'));
}

function sinks(status) {
  return card('sinks', cardHeading('Sinks'), status.sinks.length
    ? table('Sinks', status.sinks, (s) => s.name, [
      ['Name', (s) => subjectLink('sink', s.name)],
      ['State', (s) => stateBadge(s)],
      ['Delivered', (s) => rate(latest(perSecond('sinks', 'delivered', s.name))), 'number'],
      ['Backlog', (s) => lagText(s, 'lag_events'), 'number'],
      ['Lag', (s) => lagText(s, 'lag_seconds'), 'number'],
    ])
    : empty('No sinks', 'Events are only stored. Add one under ', h('code', 'sinks'), ' to act on them.'));
}
