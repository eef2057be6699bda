import { streamCharts } from '../lib/chart.js';
import { h } from '../lib/dom.js';
import { count, duration, shorten } from '../lib/format.js';
import {
  badge, card, cardHeading, empty, facts, heading, link, linkButton, muted, notice, subjectLink, table, toneOf,
} from '../lib/parts.js';

// With more streams than this, only one that is looked at alone has charts.
const MOST_CHARTED = 6;

const STAGES = { queued: 'has it queued', handling: 'is handling it', storing: 'waits for the store' };

export default function streams(page) {
  return {
    title: 'Streams',
    draw() {
      const { name } = page.params;
      const shown = page.status.streams.filter((s) => !name || s.name === name);
      return [
        heading('Streams', 'A lane is acknowledged in order, so whoever holds its head holds up the rest.',
          name && linkButton('All streams', 'streams')),
        shown.map((s) => stream(page, s, shown.length <= MOST_CHARTED)),
        !shown.length && card('none', empty(name ? `No stream is named ${name}` : 'No streams',
          'Name a broker under ', h('code', 'streams'), ' in the configuration, and send the daemon SIGHUP.')),
      ];
    },
  };
}

function stream(page, s, charted) {
  const filter = { stream: s.name };
  return card(s.name,
    cardHeading([subjectLink('stream', s.name), badge(s.state), muted(s.kind)],
      linkButton('Recent messages', 'recorder', filter), linkButton('Try a message', 'try', filter)),
    s.error && notice(toneOf(s.state) === 'bad' ? 'bad' : 'warn', s.error),
    facts(
      ['Triggers', link(count(s.triggers), 'triggers', filter)],
      ['Received', count(s.received)],
      ['Acknowledged', count(s.acknowledged)],
      ['Outstanding', count(s.outstanding)],
      ['Events', link(count(s.events), 'events', filter)],
      ['Dead letters', link(count(s.dead_letters), 'dead', filter)],
      ['Backlog', count(s.lag_messages)],
      ['Lag', duration(s.lag_seconds)],
      page.status.nodes.length > 1 && ['Read by', s.owner || 'every node; these figures are this one’s']),
    charted && streamCharts(page, s.name),
    h('h3', 'Lanes'), lanes(page.status, s));
}

function lanes(status, s) {
  if (s.state === 'idle') return h('p.muted', 'No trigger watches this stream, so it is not read.');
  if (s.owner && s.owner !== status.node) return h('p.muted', `Node ${s.owner} reads it. Its own page has the lanes.`);
  if (!s.lanes.length) return h('p.muted', 'No message is outstanding, so no lane is held up.');
  return table(`Lanes of ${s.name}`, s.lanes, (lane) => lane.name, [
    ['Lane', (lane) => lane.name || muted('the only one')],
    ['Outstanding', (lane) => count(lane.outstanding), 'number'],
    ['Head', (lane) => link(shorten(lane.head_id, 60), 'recorder', { stream: s.name, q: lane.head_id.slice(0, 60) })],
    ['Held for', (lane) => duration(lane.head_seconds), 'number'],
    ['Held by', holders],
  ]);
}

function holders(lane) {
  if (!lane.held_by.length) return muted('the broker, which has yet to take the acknowledgement');
  return lane.held_by.map(({ trigger, stage }) =>
    h('div', { key: trigger }, subjectLink('trigger', trigger), ' ', muted(STAGES[stage] ?? stage)));
}
