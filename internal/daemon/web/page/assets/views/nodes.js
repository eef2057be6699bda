import { h } from '../lib/dom.js';
import { ago, count, duration } from '../lib/format.js';
import {
  badge, card, cardHeading, empty, facts, heading, lagText, meter, muted, notice, stateBadge, subjectLink, table,
} from '../lib/parts.js';

export default function nodes(page) {
  return {
    title: 'Nodes',
    draw() {
      const { status } = page;
      return [
        heading('Nodes', status.store.kind === 'sqlite'
          ? 'A SQLite store belongs to one daemon. On PostgreSQL, several can share the work.'
          : 'Every daemon that runs on this store shares the work. Each is shown as it last described itself.'),
        status.problems.filter((p) => p.subject === 'cluster')
          .map((p) => notice('bad', p.name && [h('strong', p.name), ': '], p.message)),
        status.nodes.map((n) => node(status, n)),
        status.departed.map((d) => departed(status, d)),
        !status.nodes.length && card('none', empty('No node has reported yet',
          'A node lists itself in the store once it can reach it. ', status.store.error)),
      ];
    },
  };
}

// A node gives its own address, so only a web address becomes a link.
const address = ({ address: url }) => url && (/^https?:\/\//.test(url) ? h('a', { href: url }, url) : url);

function departed(status, d) {
  return card(d.id,
    cardHeading([d.id, badge(d.cause, d.cause === 'silent' ? 'fell silent' : d.cause, 'bad')]),
    facts(['Address', d.address], ['Last heard', ago(d.last_heard, status.time)]),
    d.work.length
      ? table(`Work of ${d.id}`, d.work, (w) => w.name, [
        ['It ran', (w) => w.name],
        ['Now on', (w) => w.nodes.join(', ') || muted('no node')],
      ])
      : h('p.muted', 'It ran no stream or sink.'));
}

function node(status, n) {
  const work = [
    ...n.streams.map((s) => ({ ...s, subject: 'stream', done: `${count(s.received)} received` })),
    ...n.sinks.map((s) => ({ ...s, subject: 'sink', done: `${count(s.delivered)} delivered` })),
  ];
  return card(n.id,
    cardHeading([n.id, n.id === status.node && badge('pending', 'this node'), n.stale && badge('stale')]),
    facts(
      ['Address', address(n)],
      ['Version', n.version],
      ['Started', ago(n.started, status.time)],
      ['Last heard', n.silent_seconds < 2 ? 'just now' : `${duration(Math.round(n.silent_seconds))} ago`],
      ['Programs', meter('Programs running', n.tasks.running, n.tasks.size)]),
    work.length
      ? table(`Work of ${n.id}`, work, (w) => `${w.subject}/${w.name}`, [
        ['Runs', (w) => [muted(w.subject), ' ', subjectLink(w.subject, w.name)]],
        ['State', (w) => [stateBadge(w), w.error && h('div.reason', w.error)]],
        ['So far', (w) => w.done, 'number'],
        ['Lag', (w) => lagText(w, 'lag_seconds'), 'number'],
      ])
      : h('p.muted', 'It runs no stream or sink.'),
    n.owns.length > 0 && h('p.muted', `Leases: ${n.owns.join(', ')}`));
}
