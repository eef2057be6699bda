import { get, named, send } from '../lib/api.js';
import { confirm } from '../lib/dialogs.js';
import { h } from '../lib/dom.js';
import { ago, count, plural } from '../lib/format.js';
import {
  badge, card, cardHeading, empty, facts, heading, holdButton, link, linkButton, loading, notice, subjectLink, toneOf,
} from '../lib/parts.js';
import { Rows } from '../lib/rows.js';
import { go } from '../lib/route.js';
import { eventRows } from './events.js';

// sinksOf reads a trigger's "to", which is a list or names with commas between them.
export const sinksOf = (t) => [t.to ?? []].flat().flatMap((to) => String(to).split(',')).map((to) => to.trim());

export default function trigger(page) {
  const { name = '' } = page.params;
  const rows = new Rows(page);
  let t = null;
  let events = null;
  let missing = !name;

  const remove = () => page.act('delete', async () => {
    const consequence = `Its state, timers and ${plural(t.status.parked, 'parked message')} go with it. ` +
      'Its events and dead letters stay.';
    if (!await confirm(`Delete ${name}?`, consequence, 'Delete')) return null;
    await send('DELETE', named('triggers', name));
    missing = true;
    go('triggers');
    return `Deleted ${name}.`;
  });

  function actions() {
    return [
      t.stream && linkButton('Try a message', 'try', { stream: t.stream, trigger: name }),
      holdButton(page, 'trigger', name, t.status.state),
      t.status.source === 'api' &&
        [linkButton('Edit', 'edit', { name }), h('button.danger', { type: 'button', onclick: remove }, 'Delete')],
    ];
  }

  return {
    title: name,
    async load(signal) {
      if (missing) return;
      try {
        t = await get(named('triggers', name), {}, { signal });
      } catch (error) {
        if (error.status !== 404) throw error;
        missing = true;
        return;
      }
      if (events && rows.held) return;
      ({ events } = await get('events', { trigger: name, order: 'newest', limit: 10 }, { signal, verbatim: 'data' }));
    },
    draw() {
      if (missing) {
        return [heading(name), card('none', empty('There is no such trigger', 'It may have been deleted. ',
          link('See its events', 'events', { trigger: name }), ' or ', link('search the triggers', 'triggers'), '.'))];
      }
      if (!t) return [heading(name), loading()];
      return [
        heading([name, badge(t.status.state)], t.status.source === 'api'
          ? 'Defined through the API, and kept in the store.'
          : 'Defined in the configuration file. To change it, edit that and send the daemon SIGHUP.', actions()),
        t.status.reason && notice(toneOf(t.status.state), t.status.reason),
        (t.status.warnings ?? []).map((warning) => notice('warn', warning)),
        obstacles(page.status, t),
        h('div.pair', definition(t), counts(page.status, t)),
        card('events',
          cardHeading('Latest events', linkButton('Timelines', 'recorder', { trigger: name }),
            linkButton('All events', 'events', { trigger: name })),
          events && (events.length ? eventRows(rows, events) : noEvents(t))),
      ];
    },
  };
}

// obstacles names what is wrong before or after a trigger, which would make it seem not to fire.
function obstacles(status, t) {
  const troubled = (subject, list, names) => list.filter((s) => names.includes(s.name) && s.state !== 'active')
    .map((s) => notice(toneOf(s.state), `Its ${subject} `, subjectLink(subject, s.name), ` is ${s.state}`,
      s.error ? `: ${s.error}` : '.'));
  return [troubled('stream', status.streams, [t.stream]), troubled('sink', status.sinks, sinksOf(t))];
}

function definition(t) {
  const { name, status, stream, to, ...rest } = t;
  const sinks = sinksOf(t);
  const text = (value) => (typeof value === 'string' ? value : JSON.stringify(value, null, 2));
  return card('definition', cardHeading('Definition'),
    facts(['Kind', status.kind], ['Stream', subjectLink('stream', stream)],
      ['Sinks', sinks.length ? sinks.map((sink, i) => [i > 0 && ', ', subjectLink('sink', sink)]) : 'none']),
    Object.entries(rest).map(([key, value]) => h('div.labelled', { key }, h('h3', key), h('pre', text(value)))),
    stream && !('when' in rest) && h('p.muted', 'It has no condition, so it takes every message.'));
}

function counts(status, { name, status: s }) {
  return card('counts', cardHeading('Counts'),
    facts(
      ['Handled', count(s.handled)],
      ['Fired', count(s.fired)],
      ['Rejected', link(count(s.rejected), 'dead', { trigger: name })],
      ['Crashes', count(s.crashes)],
      ['Parked', count(s.parked)],
      s.kind !== 'match' && ['Keys', count(s.keys)],
      ['Last fired', s.last_fired ? ago(s.last_fired, status.time) : 'not yet']),
    h('p.muted', s.unrouted
      ? `This trigger is not routed. It sees every message, as ${s.unrouted}.`
      : 'Messages that routing keeps from this trigger are not counted.'));
}

function noEvents({ name, stream }) {
  if (!stream) return empty('No events', 'It fires when its schedule next comes round.');
  return empty('No events', 'To see why, ', link('try a message', 'try', { stream, trigger: name }), ' or pick one of ',
    link('the stream’s recent messages', 'recorder', { stream }), '.');
}
