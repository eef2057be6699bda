// Lists of events, dead letters and timelines: rows that open to show more, newest first.

import { get } from './api.js';
import { h } from './dom.js';

export const PAGE_SIZE = 50;

const AIMING_MS = 1500;

// Rows knows which rows are open. While one is, or has the keyboard's focus, the list is held: new rows would move it.
// So it is for a moment after the pointer moves over it, so that a click lands on the row that was meant.
export class Rows {
  live = true;
  #aimedAt = -Infinity;
  #open = new Set();
  #page;

  constructor(page) {
    this.#page = page;
  }

  get held() {
    return this.#stopped || performance.now() - this.#aimedAt < AIMING_MS;
  }

  get #stopped() {
    return !this.live || this.#open.size > 0 || document.querySelector('main .rows :focus-visible') !== null;
  }

  closeAll() {
    this.#open.clear();
  }

  open(key) {
    this.#open.add(key);
  }

  liveSwitch() {
    const onchange = ({ target }) => {
      this.live = target.checked;
      if (this.live) this.closeAll();
      this.#page.load();
    };
    return h('label.check',
      h('input', { type: 'checkbox', name: 'live', checked: !this.#stopped, onchange }), 'Live');
  }

  // draw takes the titles of the columns, and functions from an item to its key, its cells and its detail.
  draw(items, { kind, titles, keyOf, cells, detail }) {
    const keys = new Set(items.map(keyOf));
    this.#open = new Set([...this.#open].filter((key) => keys.has(key)));
    const onpointermove = () => {
      this.#aimedAt = performance.now();
    };
    return h('div.rows', { class: kind, onpointermove },
      h('div.titles', { 'aria-hidden': 'true' }, titles.map((title) => h('span', title))),
      items.map((item) => {
        const key = keyOf(item);
        const open = this.#open.has(key);
        const onclick = () => {
          if (!this.#open.delete(key)) this.#open.add(key);
          this.#page.redraw();
        };
        return h('div.row', { key },
          h('button.summary', { type: 'button', 'aria-expanded': String(open), onclick },
            cells(item).map((cell) => h('span', cell))),
          open && h('div.detail', detail(item)));
      }));
  }
}

// A Feed pages through events or dead letters by cursor, under the filters in the page's parameters.
export class Feed {
  items = null; // until the first load
  #hasOlder = false;
  #loaded = '';
  #page;
  #source;

  // The source gives the path, the field of the answer that holds the list, and the names of the filters. If it is
  // growOnly, a refresh asks only for what is newer than the page holds.
  constructor(page, source) {
    this.rows = new Rows(page);
    this.#page = page;
    this.#source = source;
  }

  get filtered() {
    return this.#source.filters.some((name) => this.#page.params[name]);
  }

  // invalidate makes the next load fetch the page again, even if it is held.
  invalidate() {
    this.#loaded = '';
  }

  async load(signal) {
    const { path, field, filters, growOnly } = this.#source;
    const { params } = this.#page;
    const filter = Object.fromEntries(filters.map((name) => [name, params[name]?.trim()]));
    const wanted = JSON.stringify([filter, params.before]);
    const same = wanted === this.#loaded;
    if (same && (this.rows.held || (growOnly && params.before))) return;

    const kept = same && growOnly ? this.items : [];
    const range = { order: 'newest', limit: PAGE_SIZE, before: params.before, after: kept[0]?.cursor };
    const answer = await get(path, { ...filter, ...range }, { signal, verbatim: 'data' }).catch((error) => {
      if (error.status === 409) this.invalidate(); // the store was restored, and the cursor is not one of its own
      throw error;
    });
    if (!same) this.rows.closeAll();
    else if (this.rows.held) return;
    // With a next page, there are rows between these and those that were kept.
    const all = answer.next ? answer[field] : [...answer[field], ...kept];
    this.#hasOlder = Boolean(answer.next) || all.length > PAGE_SIZE || (kept.length > 0 && this.#hasOlder);
    this.items = all.slice(0, PAGE_SIZE);
    this.#loaded = wanted;
  }

  pager() {
    const page = this.#page;
    if (!page.params.before && !this.#hasOlder) return null;
    const turn = (label, enabled, before) => h('button', {
      type: 'button', 'aria-disabled': String(!enabled),
      onclick: () => enabled && page.setParams({ before }).then(() => scrollTo(0, 0)),
    }, label);
    return h('div.pager',
      turn('Newest', Boolean(page.params.before), ''), turn('Older', this.#hasOlder, this.items.at(-1)?.cursor));
  }
}
