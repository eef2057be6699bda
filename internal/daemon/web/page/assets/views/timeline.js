// How one of the recorder's timelines is shown.

import { h } from '../lib/dom.js';
import { duration, plural, secondsBetween, shorten, words } from '../lib/format.js';
import { badge, code, facts, muted, subjectLink, toneOf } from '../lib/parts.js';
import { tryButton } from './try.js';

// The kinds of step, and the states of a delivery, that sum up a timeline.
const TELLING = [
  'fired', 'parked', 'crashed', 'unacknowledged', 'delivered', 'finished', 'waiting', 'unknown', 'undelivered',
  'dead_lettered',
];

const DELIVERY_WORDS = { waiting: 'waiting for', finished: 'finished by', unknown: 'unknown for' };

export function outcome({ steps, deliveries = [] }) {
  // A sink's own steps give way to the store's word on it, which is later and covers every node.
  const failed = (step) => step.kind === 'undelivered';
  const isCovered = (step) => deliveries.some((d) => d.sink === step.sink && (d.state !== 'waiting' || !failed(step)));
  const isFailing = (d) => d.state === 'waiting' && steps.some((step) => step.sink === d.sink && failed(step));
  const known = [
    ...steps.filter((step) => !isCovered(step)),
    ...deliveries.filter((d) => !isFailing(d)).map(({ sink, state }) => ({ sink, kind: state })),
  ];
  const has = (kind) => known.some((fact) => fact.kind === kind);
  const allDelivered = deliveries.every((d) => d.state === 'delivered');
  const told = TELLING.filter(has).map((kind) => {
    const names = [...new Set(known.filter((f) => f.kind === kind).map((f) => f.sink || f.trigger).filter(Boolean))];
    const who = names.length > 1 ? `×${names.length}` : names[0] ?? '';
    if (kind === 'delivered') return [badge(kind, allDelivered ? kind : `delivered to ${who}`), ' '];
    return [badge(kind, `${DELIVERY_WORDS[kind] ?? words(kind)} ${who}`), ' '];
  });
  return told.length ? told : muted(has('acknowledged') ? 'nothing fired' : words(steps.at(-1).kind));
}

function deliveryList(deliveries) {
  return h('div.labelled', h('h3', 'Sinks'), deliveries.map((d) =>
    h('div', { key: `${d.event} ${d.sink}` }, subjectLink('sink', d.sink), ' ', badge(d.state))));
}

export function timeline(t) {
  return h('div.timeline',
    h('div',
      h('ol.steps', t.steps.map((s) => step(t, s))),
      t.deliveries && deliveryList(t.deliveries),
      t.omitted > 0 && h('p.muted', `There was no room for ${plural(t.omitted, 'more step')}.`),
      t.partial && h('p.muted', 'Recording began after this was received, so earlier steps may be missing.')),
    h('div',
      facts(['Message', t.message_id], ['Key', t.key], ['Topic', t.topic], ['Lane', t.lane]),
      headerList(t.headers),
      t.body ? code(t.body) : h('p.muted', 'There is no body.'), parentOf(t),
      t.from_event && h('p.muted', 'This is an event’s data. No message was recorded.'),
      t.truncated && h('p.muted', 'The recorder keeps only the start of a long message.'),
      !t.from_event && t.stream && h('div.actions', tryButton(t))));
}

function step(t, s) {
  const tone = s.task?.exit_code ? 'bad' : toneOf(s.kind);
  const actor = s.sink ? subjectLink('sink', s.sink) : subjectLink('trigger', s.trigger);
  const notes = [
    s.events > 1 && plural(s.events, 'event'),
    s.seconds > 0 && `took ${duration(s.seconds)}`,
    s.repeats > 0 && `${s.repeats + 1} times`,
  ].filter(Boolean);
  return h('li', { class: tone },
    h('span.offset', { title: s.time }, `+${duration(secondsBetween(t.time, s.time))}`),
    h('div',
      h('div', h('strong', words(s.kind)), ' ', actor, ' ', s.task && exitBadge(s.task), ' ', muted(notes.join(', '))),
      s.detail && h('div.reason', s.detail),
      s.task && taskOutput(s.task)));
}

export function exitBadge({ exit_code: exit }) {
  return badge('', exit < 0 ? 'no exit code' : `exit ${exit}`, exit ? 'bad' : 'good');
}

export function taskOutput({ stdout, stderr }) {
  if (!stdout && !stderr) return h('p.muted', 'It printed nothing.');
  return Object.entries({ stdout, stderr }).map(([key, text]) =>
    text && h('div.labelled', { key }, h('h3', key), h('pre', text.trimEnd())));
}

export const parentOf = ({ parent }) => parent && h('div.labelled', h('h3', 'It is a part of'), code(parent));

export function headerList(headers) {
  const lines = headers.map(({ name, value }) => shorten(`${name}: ${value}`, 1000));
  return lines.length > 0 && h('div.labelled', h('h3', 'Headers'), h('pre', lines.join('\n')));
}
