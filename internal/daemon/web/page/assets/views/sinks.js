import { named, send } from '../lib/api.js';
import { sinkCharts } from '../lib/chart.js';
import { confirm } from '../lib/dialogs.js';
import { h } from '../lib/dom.js';
import { count, plural, shorten } from '../lib/format.js';
import {
  card, cardHeading, empty, facts, heading, holdButton, lagText, link, linkButton, meter, muted, notice, stateBadge,
  subjectLink, table, time, toneOf,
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
    cardHeading([subjectLink('sink', s.name), stateBadge(s), muted(s.kind)],
      linkButton('Recent deliveries', 'recorder', { q: s.name }), holdButton(page, 'sink', s.name, s.state)),
    s.error && notice(toneOf(s.state) === 'bad' ? 'bad' : 'warn', s.error),
    facts(
      ['Delivered', count(s.delivered)],
      ['Retries', count(s.retries)],
      ['Skipped', count(s.skipped)],
      ['Dead letters', link(count(s.dead_letters), 'dead', { sink: s.name })],
      ['Backlog', lagText(s, 'lag_events')],
      ['Lag', lagText(s, 'lag_seconds')],
      s.concurrency > 0 && !s.stale && ['Busy', meter('Deliveries under way', s.busy, s.concurrency)],
      page.status.nodes.length > 1 && ['Run by', s.owner || 'no node yet']),
    s.stuck && stuckEvents(page, s),
    charted && sinkCharts(page, s.name));
}

function stuckEvents(page, s) {
  const giveUp = (event) => page.act(`dead-letter ${s.name} ${event.id}`, async () => {
    if (!await confirm('Make this event a dead letter?',
      `${s.name} goes on with the events behind it. A later retry delivers it out of order.`, 'Make a dead letter')) {
      return false;
    }
    const { dead, waiting } = await send('POST', `${named('sinks', s.name)}/dead-letter`, { ids: [event.id] });
    if (dead.length) return 'The event is a dead letter.';
    return waiting.length ? 'The event becomes a dead letter when it next fails.' : 'The event has just been delivered.';
  });
  return [
    notice('warn', `${plural(s.failing, 'event')} failing. Each is tried until it is delivered or made a dead letter.`),
    table(`Stuck events of ${s.name}`, s.stuck, (event) => event.id, [
      ['Event', (event) => h('code', event.id)],
      ['Key', (event) => shorten(event.key ?? '', 60)],
      ['Since', (event) => time(event.since)],
      ['Error', (event) => shorten(event.error, 200)],
      ['Action', (event) => h('button.danger', { type: 'button', onclick: () => giveUp(event) }, 'Make a dead letter')],
    ]),
  ];
}
