import { streamCharts } from '../lib/chart.js';
import { h } from '../lib/dom.js';
import { count, duration, shorten } from '../lib/format.js';
import {
  card, cardHeading, empty, facts, heading, lagText, link, linkButton, muted, notice, stateBadge, subjectLink, table,
  toneOf,
} from '../lib/parts.js';

// With more streams than this, only one that is looked at alone has charts.
const MOST_CHARTED = 6;

const MOST_LANES = 100;
const SLOW_SECONDS = 5;

const STAGES = {
  queued: 'has it queued', handling: 'is handling it', storing: 'waits for the store', vacant: 'has yet to rejoin',
};

export default function streams(page) {
  const seen = new Map(); // by stream, the names of its lanes
  return {
    title: 'Streams',
    draw() {
      const { name } = page.params;
      const shown = page.status.streams.filter((s) => !name || s.name === name);
      return [
        heading('Streams', 'A lane is acknowledged in order, so whoever holds its head holds up the rest.',
          name && linkButton('All streams', 'streams')),
        shown.map((s) => stream(page, s, steadyLanes(seen, s), shown.length <= MOST_CHARTED)),
        !shown.length && card('none', empty(name ? `No stream is named ${name}` : 'No streams',
          'Name a broker under ', h('code', 'streams'), ' in the configuration, and send the daemon SIGHUP.')),
      ];
    },
  };
}

// steadyLanes keeps a table from jumping about, as the status lists only the lanes that are busy at that instant.
// A lane keeps its row once it has been seen, and rows are in order of name except for those that are held up.
function steadyLanes(seen, s) {
  const busy = new Map(s.lanes.map((lane) => [lane.name, lane]));
  const names = [...new Set([...busy.keys(), ...seen.get(s.name) ?? []])].slice(0, MOST_LANES);
  seen.set(s.name, names);
  const slowness = (lane) => (lane.head_seconds >= SLOW_SECONDS ? lane.head_seconds : 0);
  return names.map((name) => busy.get(name) ?? { name, outstanding: 0 })
    .sort((a, b) => slowness(b) - slowness(a) || a.name.localeCompare(b.name, 'en', { numeric: true }));
}

function stream(page, s, rows, charted) {
  const filter = { stream: s.name };
  return card(s.name,
    cardHeading([subjectLink('stream', s.name), stateBadge(s), muted(s.kind)],
      linkButton('Recent messages', 'recorder', filter), linkButton('Try a message', 'try', filter)),
    s.error && notice(toneOf(s.state) === 'bad' ? 'bad' : 'warn', s.error),
    facts(
      ['Triggers', link(count(s.triggers), 'triggers', filter)],
      ['Received', count(s.received)],
      ['Acknowledged', count(s.acknowledged)],
      ['Outstanding', count(s.stale ? null : s.outstanding)],
      ['Events', link(count(s.events), 'events', filter)],
      ['Dead letters', link(count(s.dead_letters), 'dead', filter)],
      s.empty_splits > 0 && ['With no parts', count(s.empty_splits)],
      ['Backlog', lagText(s, 'lag_messages')],
      ['Lag', lagText(s, 'lag_seconds')],
      page.status.nodes.length > 1 && ['Read by', s.owner || 'every node']),
    charted && streamCharts(page, s.name),
    h('h3', page.status.nodes.length > 1 && !s.owner ? 'Lanes on this node' : 'Lanes'), lanes(page.status, s, rows));
}

function lanes(status, s, rows) {
  if (s.state === 'idle') return h('p.muted', 'No trigger watches this stream, so it is not read.');
  if (s.owner && s.owner !== status.node) return h('p.muted', `Node ${s.owner} reads it. Its own page has the lanes.`);
  if (!rows.length) return h('p.muted', 'No message is outstanding here, so no lane is held up.');
  const head = ({ head_id: id }) => id && link(shorten(id, 60), 'recorder', { stream: s.name, q: id.slice(0, 60) });
  return h('div.lanes', table(`Lanes of ${s.name}`, rows, (lane) => lane.name, [
    ['Lane', (lane) => lane.name || muted('the only one')],
    ['Outstanding', (lane) => count(lane.outstanding), 'number'],
    ['Head', head],
    ['Held for', (lane) => duration(lane.head_seconds), 'number'],
    ['Held by', holders],
  ]));
}

function holders(lane) {
  if (!lane.outstanding) return muted('nobody');
  if (!lane.held_by.length) return muted('the broker, which has yet to acknowledge it');
  const shown = lane.held_by.slice(0, lane.head_seconds >= SLOW_SECONDS ? undefined : 1);
  const others = lane.held_by.length - shown.length;
  return shown.map(({ trigger, stage }) => h('div', { key: trigger },
    subjectLink('trigger', trigger), ' ', muted(STAGES[stage] ?? stage, others > 0 && ', among others')));
}
