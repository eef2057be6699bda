import { get, send } from '../lib/api.js';
import { h } from '../lib/dom.js';
import { count, plural } from '../lib/format.js';
import { elementsOf, indent } from '../lib/json.js';
import {
  badge, card, cardHeading, code, empty, heading, namesOf, notice, select, subjectLink,
} from '../lib/parts.js';
import { go } from '../lib/route.js';

const OUTCOMES = { fired: 'would fire', tracked: 'would track it', rejected: 'would reject it', passed: 'no match' };

// The form outlives the view, so that one can look at a trigger and come back. Messages are kept out of the address.
const form = { stream: '', trigger: '', body: '', key: '', topic: '', headers: '', parent: '', truncated: false };
let tryAtOnce = false;

function fill({ stream, body, key, headers, topic = '', parent = '', truncated = false }) {
  const lines = headers.map(({ name, value }) => `${name}: ${value}`);
  Object.assign(form, { stream, body, key, topic, parent, headers: lines.join('\n'), truncated });
}

// tryButton carries a recorded message or a dead letter to this view.
export function tryButton(message, trigger = '') {
  const onclick = () => {
    fill(message);
    tryAtOnce = !form.truncated;
    go('try', { stream: message.stream, trigger });
  };
  return h('button', { key: 'try', type: 'button', onclick }, 'Try against the triggers');
}

function parseHeaders(text) {
  return Object.fromEntries(text.split('\n').filter((line) => line.trim()).map((line) => {
    const colon = line.indexOf(':');
    if (colon < 1) throw new Error(`Write each header as “name: value”, unlike “${line}”.`);
    return [line.slice(0, colon).trim(), line.slice(colon + 1).trim()];
  }));
}

export default function tryMessage(page) {
  if (page.params.stream) Object.assign(form, { stream: page.params.stream, trigger: page.params.trigger ?? '' });
  let answer = null;
  let failure = null;

  async function run() {
    try {
      const { stream, body, key, topic } = form;
      const parent = form.parent || undefined;
      const trigger = form.trigger.trim() || undefined;
      const headers = parseHeaders(form.headers);
      answer = await send('POST', 'try', { stream, body, key, topic, parent, headers, trigger }, { verbatim: 'events' });
      failure = null;
    } catch (error) {
      [answer, failure] = [null, error];
    }
  }

  function submit(event) {
    event.preventDefault();
    page.act('try', run);
  }

  const useLatest = () => page.act('try', async () => {
    const { timelines } = await get('recorder', { stream: form.stream, limit: 20 });
    const latest = timelines.find((t) => !t.from_event);
    if (!latest) throw new Error(`This node has recorded no message of ${form.stream}.`);
    fill({ ...latest, body: indent(latest.body) });
    if (!form.truncated) await run();
  });

  function inputs(streams) {
    if (!streams.includes(form.stream)) [form.stream] = streams;
    const bind = (name, more) => ({
      name, value: form[name], spellcheck: 'false', autocomplete: 'off', ...more,
      oninput: ({ target }) => {
        form[name] = target.value;
        form.truncated &&= name !== 'body' && name !== 'parent';
        page.redraw();
      },
    });
    const onkeydown = (event) => {
      if (event.key === 'Enter' && (event.ctrlKey || event.metaKey)) submit(event);
    };
    return h('form.stack', { onsubmit: submit, onkeydown },
      h('div.fields',
        h('label.field', 'Stream', select(streams.map((name) => [name, name]), bind('stream'))),
        h('label.field', 'Trigger', h('input', bind('trigger', { placeholder: 'All of the stream’s' })))),
      h('label.field', 'Body',
        h('textarea', bind('body', { rows: 10, placeholder: '{"tenant": "acme", "amount": 250}' }))),
      form.parent && h('label.field', 'Parent, of which the body is a part. Empty it to have the body split.',
        h('textarea', bind('parent', { rows: 4 }))),
      form.truncated && notice('warn', 'The recorder kept only the start of this message. Paste in the whole of it.'),
      h('div.fields',
        h('label.field', 'Key', h('input', bind('key'))),
        h('label.field', 'Topic', h('input', bind('topic'))),
        h('label.field', 'Headers', h('textarea', bind('headers', { rows: 1, placeholder: 'name: value' })))),
      h('div.actions', h('button.primary', { title: 'Ctrl+Enter' }, 'Try'),
        h('button', { type: 'button', onclick: useLatest }, 'Use the latest message')));
  }

  function results() {
    if (failure) return notice('bad', failure.message);
    if (!answer) {
      return empty('Paste a message, or use the stream’s latest',
        'You will see which triggers would fire and with what, and for the rest, which term was false or which field ',
        'was missing.');
    }
    if (answer.refused) {
      return notice('bad', h('strong', 'The stream would refuse this message'), ' as a dead letter: ', answer.refused);
    }
    if (!answer.total) return empty('No trigger watches this stream', 'So it is not read, and nothing can fire.');
    return [
      h('p', { role: 'status' },
        h('strong', `${count(answer.fired)} of ${plural(answer.total, 'trigger')} would fire.`),
        answer.parts != null && ` The stream splits it into ${plural(answer.parts, 'part')}.`,
        answer.results.length < answer.total &&
          ` The first ${count(answer.results.length)} are listed. Name a trigger to see any other.`),
      h('ul.results', answer.results.map((r) => h('li', { key: r.trigger },
        h('div', badge(r.outcome, OUTCOMES[r.outcome]), ' ', subjectLink('trigger', r.trigger)),
        r.reason && h('code.reason', r.reason),
        (r.warnings ?? []).map((warning) => notice('warn', warning)),
        elementsOf(r.events).map(code)))),
    ];
  }

  return {
    title: 'Try a message',
    async load() {
      if (!tryAtOnce) return;
      tryAtOnce = false;
      await run();
    },
    draw() {
      const streams = namesOf(page.status.streams);
      return [
        heading('Try a message', 'See what each trigger would make of it, and why. Nothing is stored or sent.'),
        streams.length
          ? h('div.pair', card('form', inputs(streams)), card('results', cardHeading('Result'), results()))
          : card('none', empty('No streams', 'A message needs a stream. Name a broker under ', h('code', 'streams'),
            ' in the configuration.')),
      ];
    },
  };
}
