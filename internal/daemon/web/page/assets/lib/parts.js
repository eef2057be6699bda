// The pieces that views are made of.

import { named, send } from './api.js';
import { h } from './dom.js';
import { clock, count, duration, shorten, words } from './format.js';
import { indent } from './json.js';
import { href } from './route.js';

const LONGEST_TEXT = 100_000;
const TYPING_PAUSE_MS = 200;
const FIRST_PAGE = { offset: '', before: '' };

const TONES = {
  good: ['active', 'acknowledged', 'delivered'],
  info: ['pending', 'catching_up', 'fired', 'tracked', 'output', 'retrying'],
  warn: ['paused', 'restarting', 'parked', 'unacknowledged', 'undelivered', 'waiting', 'stale'],
  bad: ['down', 'stalled', 'quarantined', 'invalid', 'rejected', 'crashed', 'dead_lettered'],
};

export const toneOf = (state) => Object.keys(TONES).find((tone) => TONES[tone].includes(state)) ?? 'plain';

export const badge = (state, label = words(state), tone = toneOf(state)) => h('span.badge', { class: tone }, label);

// stateBadge is for a stream or sink, whose state may be only the last that was known.
export function stateBadge({ state, stale }) {
  if (!stale) return badge(state);
  return [badge(state, words(state), state === 'active' ? 'plain' : toneOf(state)), ' ', badge('stale')];
}

// lagText shows a stream's or sink's lag_seconds, lag_messages or lag_events.
export function lagText(member, field) {
  if (member.lag_unknown) return h('span.muted', 'unknown');
  return field === 'lag_seconds' ? duration(member[field]) : count(member[field]);
}

export const notice = (tone, ...content) => h('p.notice', { class: tone }, content);

export const muted = (...content) => h('span.muted', content);

export const link = (text, path, params) => h('a', { href: href(path, params) }, text);

export const linkButton = (text, path, params) => h('a.button', { href: href(path, params) }, text);

// subjectLink leads to a stream, trigger or sink. A sink's outputs have "sink:NAME" for their trigger.
export function subjectLink(subject, name) {
  if (!name) return null;
  if (subject === 'trigger' && name.startsWith('sink:')) return link(name, 'sinks', { name: name.slice(5) });
  return link(name, subject === 'trigger' ? 'trigger' : `${subject}s`, { name });
}

export const time = (at) => h('time', { datetime: at, title: at }, clock(at));

export function heading(title, explanation, ...actions) {
  return h('div.heading',
    h('div', h('h1', title), explanation && h('p.muted', explanation)), h('div.actions', actions));
}

export const card = (key, ...content) => h('section.card', { key }, content);

export function cardHeading(title, ...actions) {
  return h('div.heading', h('h2', title), h('div.actions', actions));
}

export const empty = (title, ...advice) => h('div.empty', h('strong', title), h('p', advice));

export const loading = () => h('div.empty.loading', h('p', 'Loading…'));

// facts takes [label, value] pairs, and skips those with no value.
export function facts(...pairs) {
  return h('dl.facts', pairs.filter((pair) => pair && pair[1] != null && pair[1] !== '' && pair[1] !== false)
    .map(([label, value]) => h('div', { key: label }, h('dt', label), h('dd', value))));
}

// table takes columns as [title, cell, class], where cell is a function of the row, and skips those that are false.
export function table(label, rows, keyOf, columns) {
  const shown = columns.filter(Boolean);
  return h('div.scroll', h('table', { 'aria-label': label },
    h('thead', h('tr', shown.map(([title, , kind]) => h('th', { scope: 'col', class: kind }, title)))),
    h('tbody', rows.map((row) =>
      h('tr', { key: keyOf(row) }, shown.map(([, cell, kind]) => h('td', { class: kind }, cell(row))))))));
}

// code shows a message, an event's data or a program's output.
export function code(text) {
  const cut = text.length > LONGEST_TEXT;
  return [
    h('pre', cut ? shorten(text, LONGEST_TEXT) : indent(text)),
    cut && h('p.muted', `These are the first ${count(LONGEST_TEXT)} of ${count(text.length)} characters.`),
  ];
}

export const excerpt = (text) => h('code.excerpt', shorten(text, 200));

export function meter(label, used, size) {
  return [h('meter', { 'aria-label': label, max: size || 1, value: used }), ` ${count(used)} of ${count(size)}`];
}

export function select(options, attributes) {
  return h('select', attributes, options.map(([value, label]) => h('option', { key: value, value }, label)));
}

export const filters = (...controls) => h('div.filters', controls);

// searchFilter and choiceFilter each edit one parameter of the address.
export function searchFilter(page, param, label) {
  return h('input', {
    key: param, type: 'search', name: param, 'aria-label': label, placeholder: label, spellcheck: 'false',
    autocomplete: 'off', value: page.params[param] ?? '',
    oninput: ({ target }) => {
      clearTimeout(target.typing);
      target.typing = setTimeout(() => {
        if (target.isConnected) page.setParams({ [param]: target.value, ...FIRST_PAGE });
      }, TYPING_PAUSE_MS);
    },
  });
}

export function choiceFilter(page, param, choices, labelOf = (choice) => choice) {
  const chosen = page.params[param] ?? '';
  const values = [...new Set([...choices, chosen])].filter(Boolean);
  return select([['', `Any ${param}`], ...values.map((value) => [value, labelOf(value)])], {
    key: param, name: param, 'aria-label': `Filter by ${param}`, value: chosen,
    onchange: ({ target }) => page.setParams({ [param]: target.value, ...FIRST_PAGE }),
  });
}

export const namesOf = (list) => list.map((item) => item.name);

// holdButton pauses or resumes a trigger or sink.
export function holdButton(page, subject, name, state) {
  const [verb, label, done] = ['paused', 'quarantined'].includes(state)
    ? ['resume', 'Resume', `Resumed ${name}.`]
    : ['pause', 'Pause', `Paused ${name}. Its ${subject === 'sink' ? 'events' : 'messages'} wait in the store.`];
  const onclick = () => page.act(`${verb} ${name}`, async () => {
    await send('POST', `${named(`${subject}s`, name)}/${verb}`);
    return done;
  });
  return h('button', { key: 'hold', type: 'button', 'aria-label': `${label} ${name}`, onclick }, label);
}
