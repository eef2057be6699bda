import { h } from '../lib/dom.js';
import { UNKNOWN, shorten } from '../lib/format.js';
import {
  card, choiceFilter, code, empty, excerpt, facts, filters, heading, link, linkButton, loading, namesOf, searchFilter,
  subjectLink, time,
} from '../lib/parts.js';
import { Feed } from '../lib/rows.js';

export default function events(page) {
  const feed = new Feed(page, { path: 'events', field: 'events', filters: ['trigger', 'stream'], growOnly: true });

  function list() {
    if (!feed.items) return loading();
    if (feed.items.length) return eventRows(feed.rows, feed.items);
    if (feed.filtered || page.params.before) {
      return empty('No event matches', 'A trigger’s name must be given in full. ', link('Show all events', 'events'));
    }
    return empty('No events yet', 'They appear here as triggers fire. If one should have, ',
      link('try a message', 'try'), ' to see why it did not.');
  }

  return {
    title: 'Events',
    load: (signal) => feed.load(signal),
    draw: () => [
      heading('Events', 'What triggers have fired, as stored, newest first.'),
      card('list',
        filters(searchFilter(page, 'trigger', 'Trigger’s full name'),
          choiceFilter(page, 'stream', namesOf(page.status.streams)), !page.params.before && feed.rows.liveSwitch()),
        list(), feed.pager()),
    ],
  };
}

export function eventRows(rows, list) {
  return rows.draw(list, {
    kind: 'events', titles: ['Time', 'Trigger', 'Stream', 'Data'], keyOf: (e) => e.id,
    cells: (e) => [time(e.time), e.trigger, e.stream || UNKNOWN, excerpt(e.data)],
    detail: (e) => [
      facts(['Trigger', subjectLink('trigger', e.trigger)], ['For sink', subjectLink('sink', e.to)],
        ['Key', shorten(e.key, 200)], ['Message', shorten(e.message_id, 200)], ['Time', e.time], ['ID', e.id]),
      code(e.data),
      h('div.actions', linkButton('Timeline', 'recorder', { q: e.id })),
    ],
  });
}
