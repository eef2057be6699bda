// Numbers and times for people. Times are in the browser's zone.

const WHOLE = new Intl.NumberFormat('en', { maximumFractionDigits: 0 });
const COMPACT = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });
const SMALL = new Intl.NumberFormat('en', { maximumFractionDigits: 1 });

export const UNKNOWN = '–';

export const count = (n) => (n == null ? UNKNOWN : WHOLE.format(n));

export const compact = (n) => (n == null ? UNKNOWN : (n < 10 ? SMALL : n < 1000 ? WHOLE : COMPACT).format(n));

export const rate = (n) => (n == null ? UNKNOWN : `${compact(n)}/s`);

export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? '' : 's'}`;

export function duration(seconds) {
  if (seconds == null) return UNKNOWN;
  if (seconds <= 0) return '0 s';
  if (seconds < 0.00005) return '<0.1 ms';
  if (seconds < 0.9995) return `${compact(seconds * 1000)} ms`;
  if (seconds < 120) return `${compact(seconds)} s`;
  if (seconds < 2 * 3600) return `${compact(seconds / 60)} min`;
  if (seconds < 48 * 3600) return `${compact(seconds / 3600)} h`;
  return `${compact(seconds / 86400)} days`;
}

// secondsBetween keeps the digits beyond milliseconds, which Date drops.
export function secondsBetween(from, to) {
  const rest = (time) => Number(`0.000${/\.\d{3}(\d+)/.exec(time)?.[1] ?? 0}`);
  return (Date.parse(to) - Date.parse(from)) / 1000 + rest(to) - rest(from);
}

// ago takes the daemon's time for now, in case the browser's clock is wrong.
export function ago(time, now) {
  const seconds = secondsBetween(time, now);
  return seconds < 2 ? 'just now' : `${duration(Math.round(seconds))} ago`;
}

const two = (n) => String(n).padStart(2, '0');

// clock gives the date too, unless it is today's.
export function clock(time) {
  const t = new Date(time);
  const day = t.toDateString() === new Date().toDateString()
    ? '' : `${t.getFullYear()}-${two(t.getMonth() + 1)}-${two(t.getDate())} `;
  return `${day}${two(t.getHours())}:${two(t.getMinutes())}:${two(t.getSeconds())}`;
}

export const words = (name) => name.replaceAll('_', ' ');

export const shorten = (text, length) => (text.length > length ? `${text.slice(0, length)}…` : text);
