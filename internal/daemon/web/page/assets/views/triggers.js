import { get } from '../lib/api.js';
import { h } from '../lib/dom.js';
import { UNKNOWN, ago, count, plural, words } from '../lib/format.js';
import {
  badge, card, choiceFilter, empty, excerpt, filters, heading, holdButton, link, linkButton, loading, muted, namesOf,
  searchFilter, subjectLink, table,
} from '../lib/parts.js';
import { PAGE_SIZE } from '../lib/rows.js';

const STATES = ['active', 'pending', 'paused', 'catching_up', 'restarting', 'stalled', 'quarantined', 'invalid', 'disabled'];

// The daemon searches and pages, so the browser holds one page however many triggers there are.
export default function triggers(page) {
  let found = null;

  function list() {
    if (!found) return loading();
    if (!found.total) {
      return page.status.triggers.total
        ? empty('No trigger matches', 'Try fewer filters. ', link('Show all triggers', 'triggers'))
        : empty('No triggers yet', link('Create one', 'edit'), ', or add it under ', h('code', 'triggers'),
          ' in the configuration.');
    }
    return [
      table('Triggers', found.triggers, (t) => t.name, [
        ['Name', (t) => subjectLink('trigger', t.name), 'name'],
        ['State', (t) => badge(t.status.state)],
        ['Stream', (t) => t.stream ?? UNKNOWN, 'optional'],
        ['Fires on', condition, 'wide optional'],
        ['Fired', (t) => count(t.status.fired), 'number'],
        ['Parked', (t) => count(t.status.parked), 'number optional'],
        ['Last fired', ({ status }) => (status.last_fired ? ago(status.last_fired, page.status.time) : UNKNOWN),
          'number optional'],
        ['Action', (t) => holdButton(page, 'trigger', t.name, t.status.state), 'action'],
      ]),
      pager(),
    ];
  }

  function pager() {
    const { offset, total } = found;
    const turn = (label, to) => {
      const enabled = to > -PAGE_SIZE && to < total;
      const onclick = () => enabled && page.setParams({ offset: Math.max(0, to) }).then(() => scrollTo(0, 0));
      return h('button', { type: 'button', 'aria-disabled': String(!enabled), onclick }, label);
    };
    return total > PAGE_SIZE && h('div.pager',
      muted(`${count(offset + 1)} to ${count(offset + found.triggers.length)} of ${count(total)}`),
      turn('Previous', offset - PAGE_SIZE), turn('Next', offset + PAGE_SIZE));
  }

  return {
    title: 'Triggers',
    every: 2,
    async load(signal) {
      const { q, stream, state } = page.params;
      const from = async (offset) =>
        ({ offset, ...await get('triggers', { q: q?.trim(), stream, state, offset, limit: PAGE_SIZE }, { signal }) });
      const answer = await from(Math.max(0, parseInt(page.params.offset, 10) || 0));
      found = answer.total && !answer.triggers.length ? await from(0) : answer;
    },
    draw() {
      const { by_state: byState } = page.status.triggers;
      return [
        heading('Triggers', 'Counts cover every node, and outlast restarts.',
          linkButton('New trigger', 'edit')),
        card('list',
          filters(
            searchFilter(page, 'q', 'Search triggers'),
            choiceFilter(page, 'stream', namesOf(page.status.streams)),
            choiceFilter(page, 'state', STATES, (state) => `${words(state)} (${count(byState[state] ?? 0)})`),
            h('span.muted', { role: 'status' }, found && plural(found.total, 'trigger'))),
          list()),
      ];
    },
  };
}

function condition({ when, status: { kind } }) {
  if (!kind || kind === 'match') return when ? excerpt(String(when)) : muted('every message');
  return h('span.excerpt', kind, when && [' ', h('code', String(when))]);
}
