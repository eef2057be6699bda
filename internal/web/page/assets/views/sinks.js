import { sinkCharts } from '../lib/chart.js';
import { h } from '../lib/dom.js';
import { count, duration } from '../lib/format.js';
import {
  badge, card, cardHeading, empty, facts, heading, holdButton, link, linkButton, meter, muted, notice, subjectLink,
  toneOf,
} from '../lib/parts.js';

export default function sinks(page) {
  return {
    title: 'Sinks',
    draw() {
      const { name } = page.params;
      const shown = page.status.sinks.filter((s) => !name || s.name === name);
      return [
        heading('Sinks', 'Each follows the stored events at its own pace. One that is paused or down misses none.',
          name && linkButton('All sinks', 'sinks')),
        shown.map((s) => sink(page, s, shown.length <= 3)),
        !shown.length && card('none', empty(name ? `No sink is named ${name}` : 'No sinks',
          'To act on events, add a webhook, task or other destination under ', h('code', 'sinks'),
          ' in the configuration, and name it in a trigger’s ', h('code', 'to'), '.')),
      ];
    },
  };
}

function sink(page, s, charted) {
  return card(s.name,
    cardHeading([subjectLink('sink', s.name), badge(s.state), muted(s.kind)],
      linkButton('Recent deliveries', 'recorder', { q: s.name }), holdButton(page, 'sink', s.name, s.state)),
    s.error && notice(toneOf(s.state) === 'bad' ? 'bad' : 'warn', s.error),
    facts(
      ['Delivered', count(s.delivered)],
      ['Retries', count(s.retries)],
      ['Skipped', count(s.skipped)],
      ['Dead letters', link(count(s.dead_letters), 'dead', { sink: s.name })],
      ['Backlog', count(s.lag_events)],
      ['Lag', duration(s.lag_seconds)],
      s.concurrency > 0 && ['Busy', meter('Deliveries under way', s.busy, s.concurrency)],
      page.status.nodes.length > 1 && ['Run by', s.owner || 'no node yet']),
    charted && sinkCharts(page, s.name));
}
