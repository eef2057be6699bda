// Calls of the daemon's API. Paths are relative, so that the page also works under a proxy's prefix.

import { parse } from './json.js';
import { query } from './route.js';

const TOKEN_KEY = 'triggerd.token';

let token = '';
try {
  token = sessionStorage.getItem(TOKEN_KEY) ?? '';
} catch {
  // The browser blocks storage.
}

export const hasToken = () => token !== '';

export function setToken(value) {
  token = value;
  try {
    sessionStorage.setItem(TOKEN_KEY, value);
  } catch {
    // The token lasts until the page is reloaded.
  }
}

// An ApiError's status is 0 if no answer came.
class ApiError extends Error {
  constructor(status, { error, mistakes }) {
    super(error);
    Object.assign(this, { status, mistakes: mistakes ?? [] });
  }
}

async function call(method, path, { params, body, headers = {}, signal, seconds = 30 }) {
  if (token) headers.Authorization = `Bearer ${token}`;
  if (body !== undefined) headers['Content-Type'] = 'application/json';
  let response, text;
  try {
    response = await fetch(`v1/${path}${query(params)}`, {
      method, headers, body: JSON.stringify(body), cache: 'no-store',
      signal: AbortSignal.any([AbortSignal.timeout(seconds * 1000), signal].filter(Boolean)),
    });
    text = await response.text();
  } catch (cause) {
    const late = cause.name === 'TimeoutError';
    throw new ApiError(0, { error: late ? `The daemon did not answer in ${seconds} s.` : 'Cannot reach the daemon.' });
  }
  if (response.ok) return text;

  let answer = { error: `HTTP ${response.status} ${response.statusText}`.trim() };
  try {
    answer = { ...answer, ...JSON.parse(text) };
  } catch {
    // A proxy answered.
  }
  throw new ApiError(response.status, answer);
}

// The option verbatim names a key whose values are wanted as JSON text, since JavaScript would round their numbers.
export async function get(path, params, { verbatim, ...options } = {}) {
  return parse(await call('GET', path, { params, ...options }), verbatim);
}

export async function send(method, path, body, { verbatim, headers } = {}) {
  return parse(await call(method, path, { body, headers }), verbatim);
}

export const named = (kind, name) => `${kind}/${encodeURIComponent(name)}`;

// download saves an answer as a file. A plain link could not carry the token.
export async function download(path, params, filename) {
  const blob = new Blob([await call('GET', path, { params })], { type: 'application/json' });
  const url = URL.createObjectURL(blob);
  Object.assign(document.createElement('a'), { href: url, download: filename }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}
