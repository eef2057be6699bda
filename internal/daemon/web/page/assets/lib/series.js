// The last ten minutes of counters. They start as the daemon's history, and grow by each status.

import { get } from './api.js';

const SPAN_MS = 600_000;
const GAP_MS = 5000;
const SMOOTHING_MS = 4500;

let samples = []; // oldest first, each {at, streams, sinks} with maps by name
let source = '';

// lagOf gives the lag of a stream or sink, with null for what is not known.
function lagOf({ lag_unknown: unknown, lag_seconds: seconds, lag_events: events }) {
  return { lag_seconds: unknown ? null : seconds, lag_events: unknown ? null : events };
}

function sampleOf({ time, streams, sinks }) {
  const byName = (list) => new Map(list.filter((m) => !m.stale && m.state !== 'idle')
    .map(({ lanes, ...rest }) => [rest.name, { ...rest, ...lagOf(rest) }]));
  return { at: Date.parse(time), streams: byName(streams), sinks: byName(sinks) };
}

// record adds a status. After a gap, or a restart of the daemon, it first fetches the history again.
export async function record(status) {
  const sample = sampleOf(status);
  const from = `${status.node} ${status.started}`;
  if (from !== source || sample.at - samples.at(-1).at > GAP_MS) {
    samples = (await get('history')).samples.map(sampleOf);
    source = from;
  }
  const kept = [...samples.filter((s) => s.at < sample.at && s.at >= sample.at - SPAN_MS), sample];
  samples = kept.flatMap((s, i) => {
    const before = kept[i - 1];
    return before && !before.gap && s.at - before.at > GAP_MS ? [gap(before), s] : s;
  });
}

// gap stands for a time in which no node took samples, so that no line is drawn across it.
const gap = (before) => ({ at: before.at + 1000, gap: true, streams: new Map(), sinks: new Map() });

// A series is a list of {at, value}, with null where the value is unknown. The functions below take the group, which
// is streams or sinks, and the name of one of its members, or none for all.

function members(sample, group, name) {
  return name ? [sample[group].get(name)].filter(Boolean) : [...sample[group].values()];
}

// level is unknown if any member's value is.
function level(group, field, name, combine) {
  return samples.map((sample) => {
    const values = members(sample, group, name).map((m) => m[field]);
    const known = values.length > 0 && values.every((value) => value != null);
    return { at: sample.at, value: known ? values.reduce((a, b) => combine(a, b)) : null };
  });
}

export const worst = (group, field, name) => level(group, field, name, Math.max);

export const total = (group, field, name) => level(group, field, name, (a, b) => a + b);

// perSecond averages over a few seconds. A counter that falls has started again, and adds nothing for that step.
export function perSecond(group, field, name) {
  const sums = [];
  let from = 0;
  return samples.map((sample, i) => {
    if (i === 0 || ![sample, samples[i - 1]].every((s) => members(s, group, name).length)) {
      [sums[i], from] = [sums[i - 1] ?? 0, i];
      return { at: sample.at, value: null };
    }
    const growth = (m) => Math.max(0, m[field] - (samples[i - 1][group].get(m.name)?.[field] ?? m[field]));
    sums[i] = members(sample, group, name).reduce((sum, m) => sum + growth(m), sums[i - 1]);
    while (from + 1 < i && sample.at - samples[from + 1].at >= SMOOTHING_MS) from++;
    const elapsed = Math.max(1000, sample.at - samples[from].at);
    return { at: sample.at, value: (1000 * (sums[i] - sums[from])) / elapsed };
  });
}

export const latest = (series) => series.at(-1)?.value;
