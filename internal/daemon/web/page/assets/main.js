// The frame of the page: it picks the view that the address names, and keeps it fresh while the tab is visible.
//
// A view is a function from a Page to {title, draw, load, every}. draw returns what to show. load, if there is one,
// fetches what draw needs beyond the status; it is called every so many seconds, and when the parameters change.

import { get, hasToken, setToken } from './lib/api.js';
import { askForToken, toast } from './lib/dialogs.js';
import { h, render } from './lib/dom.js';
import { clock, compact } from './lib/format.js';
import { notice } from './lib/parts.js';
import { currentRoute, href } from './lib/route.js';
import { record } from './lib/series.js';
import dead from './views/dead.js';
import editor from './views/editor.js';
import events from './views/events.js';
import nodes from './views/nodes.js';
import overview from './views/overview.js';
import recorder from './views/recorder.js';
import sinks from './views/sinks.js';
import streams from './views/streams.js';
import tasks from './views/tasks.js';
import trigger from './views/trigger.js';
import triggers from './views/triggers.js';
import tryMessage from './views/try.js';

const REFRESH_MS = 1000;

const troubled = (subject) => (s) => s.problems.filter((p) => p.subject === subject).length;
const ROUTES = [
  { path: '', label: 'Overview', view: overview, alerts: (s) => s.problems.length },
  { path: 'streams', label: 'Streams', view: streams, alerts: troubled('stream') },
  { path: 'triggers', label: 'Triggers', view: triggers, alerts: troubled('trigger') },
  { path: 'trigger', under: 'triggers', view: trigger },
  { path: 'edit', under: 'triggers', view: editor },
  { path: 'sinks', label: 'Sinks', view: sinks, alerts: troubled('sink') },
  { path: 'tasks', label: 'Tasks', view: tasks },
  { path: 'nodes', label: 'Nodes', view: nodes, alerts: troubled('cluster') },
  { path: 'events', label: 'Events', view: events },
  { path: 'dead', label: 'Dead letters', view: dead, alerts: (s) => s.store.dead_letters },
  { path: 'recorder', label: 'Recorder', view: recorder },
  { path: 'try', label: 'Try a message', view: tryMessage },
];

const element = (id) => document.getElementById(id);

let status = null; // the last that was fetched
let outage = null; // why it could not be fetched again
let page = null;
let timer = 0;
let refreshing = false;

// A Page is one visit to a view.
class Page {
  #loading = null;
  #loadedAt = -Infinity;
  #acting = new Set();
  error = null;

  constructor({ path, params }) {
    this.route = ROUTES.find((r) => r.path === path) ?? ROUTES[0];
    this.params = params;
    this.view = this.route.view(this);
  }

  get status() {
    return status;
  }

  redraw() {
    draw();
  }

  // setParams changes the address, without adding to the browser's history, and loads afresh.
  setParams(changes) {
    this.params = Object.fromEntries(Object.entries({ ...this.params, ...changes }).filter(([, value]) => value));
    history.replaceState(null, '', href(this.route.path, this.params));
    draw();
    return this.load();
  }

  // load cancels any load under way, so that a slow answer never replaces a newer one.
  async load() {
    this.leave();
    const loading = (this.#loading = new AbortController());
    try {
      await this.view.load?.(loading.signal);
      this.error = null;
    } catch (error) {
      if (loading.signal.aborted) return;
      this.error = error;
    }
    if (this.#loading === loading) this.#loading = null;
    this.#loadedAt = performance.now();
    draw();
  }

  loadIfDue() {
    const seconds = this.error ? 1 : (this.view.every ?? 1);
    if (!this.#loading && performance.now() - this.#loadedAt > (seconds - 0.5) * 1000) this.load();
  }

  leave() {
    this.#loading?.abort();
  }

  // act runs something that the operator asked for, unless it is under way, and shows the message that it returns.
  async act(name, work) {
    if (this.#acting.has(name)) return;
    this.#acting.add(name);
    try {
      const message = await work();
      if (message) toast(message);
    } catch (error) {
      toast(error.message, 'bad');
    }
    this.#acting.delete(name);
    if (page === this) await this.load();
    refresh();
  }
}

function draw() {
  const current = page.route.under ?? page.route.path;
  render(element('nav'), ROUTES.filter((r) => r.label).map((r) => {
    const alerts = status && r.alerts?.(status);
    return h('a', { href: href(r.path), 'aria-current': r.path === current && 'page' },
      r.label, alerts > 0 && [' ', h('span.alerts', compact(alerts))]);
  }));
  render(element('node'), status && [h('strong', status.node), h('span', status.version)]);
  render(element('banner'), outage && banner());
  document.body.classList.toggle('stale', outage !== null);
  document.title = `${status?.problems.length ? `(${status.problems.length}) ` : ''}${page.view.title} · triggerd`;

  render(element('main'), status && h('div.view', { key: page, class: page.error && 'failed' },
    page.error && !outage && notice('bad', page.error.message), page.view.draw()));
}

function banner() {
  if (outage.status === 401) {
    return notice('warn', 'This daemon needs a token. ', h('button', { onclick: signIn }, 'Enter the token'));
  }
  return notice('bad',
    h('strong', outage.status ? `The daemon answered: ${outage.message}.` : 'Cannot reach the daemon.'),
    status && ` What you see is from ${clock(status.time)}.`, ' Trying again every second.');
}

async function signIn() {
  const token = await askForToken(hasToken());
  if (token === null) return;
  setToken(token);
  outage = null;
  refresh();
}

async function refresh() {
  clearTimeout(timer);
  if (refreshing || document.hidden || outage?.status === 401) return;
  refreshing = true;
  try {
    const fresh = await get('status', {}, { seconds: 5 });
    await record(fresh);
    [status, outage] = [fresh, null];
    page.loadIfDue();
  } catch (error) {
    outage = error;
    if (error.status === 401) signIn();
  }
  refreshing = false;
  timer = setTimeout(refresh, REFRESH_MS);
  draw();
}

function open() {
  page?.leave();
  page = new Page(currentRoute());
  draw();
  if (status) page.load();
}

addEventListener('hashchange', () => {
  open();
  scrollTo(0, 0);
  element('main').focus({ preventScroll: true });
});
document.addEventListener('visibilitychange', refresh);
document.addEventListener('keydown', (event) => {
  const search = document.querySelector('main input[type=search]');
  if (event.key === '/' && search && !event.ctrlKey && !event.metaKey && !event.target.closest('input, textarea')) {
    event.preventDefault();
    search.select();
    search.focus();
  }
});
element('skip').onclick = () => element('main').focus();

open();
refresh();
