import { download, get } from '../lib/api.js';
import { h } from '../lib/dom.js';
import { UNKNOWN } from '../lib/format.js';
import {
  card, choiceFilter, empty, excerpt, filters, heading, link, loading, namesOf, notice, searchFilter, time,
} from '../lib/parts.js';
import { PAGE_SIZE, Rows } from '../lib/rows.js';
import { outcome, timeline } from './timeline.js';

const MOST_SHOWN = 500;

const keyOf = (t) => `${t.stream} ${t.message_id} ${t.time}`;

export default function recorder(page) {
  const rows = new Rows(page);
  const filter = () => ({ q: page.params.q?.trim(), stream: page.params.stream, trigger: page.params.trigger?.trim() });
  let timelines = null;
  let limit = PAGE_SIZE;
  let loaded = '';

  const save = () => page.act('download', () => {
    const stamp = page.status.time.slice(0, 19).replaceAll(':', '');
    return download('recorder', { ...filter(), download: 'true' }, `triggerd-recorder-${stamp}.json`);
  });

  function more() {
    if (timelines.length < limit) return null;
    if (limit >= MOST_SHOWN) return h('p.muted', 'To see older ones, search for them or download them all.');
    const onclick = () => {
      limit = Math.min(MOST_SHOWN, limit + 3 * PAGE_SIZE);
      rows.live = false;
      page.load();
    };
    return h('div.pager', h('button', { type: 'button', onclick }, 'Show older'));
  }

  function list() {
    if (!page.status.recorder) {
      return empty('The recorder is off', 'Messages are handled, but with ', h('code', 'recorder: false'),
        ' no timeline is kept.');
    }
    if (!timelines) return loading();
    if (timelines.length) {
      return [rows.draw(timelines, {
        kind: 'timelines', titles: ['Time', 'Stream', 'What happened', 'Message'], keyOf, detail: timeline,
        cells: (t) => [time(t.time), t.stream || UNKNOWN, outcome(t), excerpt(t.body)],
      }), more()];
    }
    if (!Object.values(filter()).some(Boolean)) {
      return empty('Nothing recorded yet', 'This node has received no message since it started. ',
        link('Check its streams', 'streams'), '.');
    }
    return empty('No timeline matches', 'The message may be too old, left out of the sample, or read by another node. ',
      'If you have its body, ', link('try it against the triggers', 'try', { stream: page.params.stream }), '.');
  }

  return {
    title: 'Recorder',
    every: 2,
    async load(signal) {
      const wanted = JSON.stringify([filter(), limit]);
      const fresh = (await get('recorder', { ...filter(), limit }, { signal })).timelines;
      if (wanted === loaded && rows.held) {
        // The rows keep their places, and still gain their steps.
        const byKey = new Map(fresh.map((t) => [keyOf(t), t]));
        timelines = timelines.map((t) => byKey.get(keyOf(t)) ?? t);
        return;
      }
      if (!fresh.length) rows.closeAll();
      if (!timelines && fresh.length === 1 && page.params.q) rows.open(keyOf(fresh[0]));
      [timelines, loaded] = [fresh, wanted];
    },
    draw: () => [
      heading('Recorder',
        'What became of this node’s recent messages: all of them in light traffic, a sample in heavy.',
        h('button', { type: 'button', onclick: save }, 'Download')),
      page.status.nodes.length > 1 && notice('info',
        'Each node records the messages that it reads. A sink’s attempts are on ',
        link('the node that runs it', 'nodes'), '.'),
      card('list',
        filters(searchFilter(page, 'q', 'Search IDs, keys, bodies and errors'),
          searchFilter(page, 'trigger', 'Trigger’s full name'),
          choiceFilter(page, 'stream', namesOf(page.status.streams)), rows.liveSwitch()),
        list()),
    ],
  };
}
