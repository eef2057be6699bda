import { send } from '../lib/api.js';
import { confirm } from '../lib/dialogs.js';
import { h } from '../lib/dom.js';
import { plural, shorten } from '../lib/format.js';
import {
  badge, card, choiceFilter, code, empty, excerpt, facts, filters, heading, link, linkButton, loading, muted, namesOf,
  notice, searchFilter, subjectLink, time,
} from '../lib/parts.js';
import { Feed } from '../lib/rows.js';
import { headerList, parentOf } from './timeline.js';
import { tryButton } from './try.js';

export default function dead(page) {
  const feed = new Feed(page, { path: 'dead', field: 'dead_letters', filters: ['trigger', 'stream', 'sink'] });

  async function post(verb, letters) {
    const { count } = await send('POST', `dead/${verb}`, { ids: letters.map((d) => d.id) });
    feed.invalidate();
    return plural(count, 'dead letter');
  }

  const retry = (letters) => page.act(`retry ${letters[0].id}`, async () =>
    `Retrying ${await post('retry', letters)}. Any that fails again stays here.`);

  const drop = (letters) => page.act(`drop ${letters[0].id} ${letters.length}`, async () =>
    await confirm(`Drop ${plural(letters.length, 'dead letter')}?`, 'This cannot be undone.', 'Drop') &&
    `Dropped ${await post('drop', letters)}.`);

  function buttons(letters, suffix = () => '') {
    const whole = letters.filter((d) => !d.partial);
    return [
      whole.length > 0 &&
        h('button', { key: 'retry', type: 'button', onclick: () => retry(whole) }, `Retry${suffix(whole)}`),
      h('button.danger', { type: 'button', onclick: () => drop(letters) }, `Drop${suffix(letters)}`),
    ];
  }

  function detail(d) {
    return [
      notice('bad', shorten(d.reason, 5000)),
      facts(['Stream', subjectLink('stream', d.stream)], ['Trigger', subjectLink('trigger', d.trigger)],
        ['Sink', subjectLink('sink', d.sink)], ['Key', shorten(d.key, 200)], ['Message', shorten(d.message_id, 200)],
        ['Topic', d.topic], ['ID', d.id]),
      headerList(d.headers), body(d), parentOf(d),
      d.partial && h('p.muted', 'Its source could not make a message of this, so it cannot be retried.'),
      h('div.actions', buttons([d]),
        !d.sink && d.stream && typeof d.body === 'string' && tryButton(d, d.trigger),
        linkButton('Timeline', 'recorder', { q: d.id })),
    ];
  }

  function list() {
    if (!feed.items) return loading();
    if (!feed.items.length) {
      return feed.filtered || page.params.before
        ? empty('No dead letter matches', 'A trigger’s name must be given in full. ', link('Show all', 'dead'))
        : empty('No dead letters', 'A message that a stream or trigger rejects, or an event that a sink refuses, ',
          'would wait here for you to retry or drop it.');
    }
    return feed.rows.draw(feed.items, {
      kind: 'dead', titles: ['Time', 'Refused by', 'Reason', 'Body'], keyOf: (d) => d.id, detail,
      cells: (d) => [
        time(d.time),
        [muted(d.sink ? 'sink' : d.trigger ? 'trigger' : 'stream'), ' ', d.sink || d.trigger || d.stream],
        [d.retry && [badge('retrying'), ' '], shorten(d.reason, 200)],
        excerpt(d.body ?? ''),
      ],
    });
  }

  return {
    title: 'Dead letters',
    every: 2,
    load: (signal) => feed.load(signal),
    draw: () => [
      heading('Dead letters', 'What was refused for good, kept with the reason. Fix the cause, then retry.',
        feed.items?.length > 1 && buttons(feed.items, (letters) => ` these ${letters.length}`)),
      card('list',
        filters(searchFilter(page, 'trigger', 'Trigger’s full name'),
          choiceFilter(page, 'stream', namesOf(page.status.streams)),
          choiceFilter(page, 'sink', namesOf(page.status.sinks)), feed.rows.liveSwitch()),
        list(), feed.pager()),
    ],
  };
}

function body(d) {
  if (d.body_base64) return [h('p.muted', 'The body is not UTF-8. This is it in base64.'), code(d.body_base64)];
  return d.body ? code(d.body) : h('p.muted', d.body === '' ? 'The body is empty.' : 'There is no body.');
}
