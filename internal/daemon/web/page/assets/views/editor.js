import { get, named, send } from '../lib/api.js';
import { h } from '../lib/dom.js';
import { card, heading, linkButton, loading, namesOf, notice, select } from '../lib/parts.js';
import { go } from '../lib/route.js';
import { sinksOf } from './trigger.js';

// A trigger that names no other kind is a match trigger, which has no settings.
const MATCH = { name: 'match', description: 'Fires for each message.', takes_stream: true };

// loadKinds asks the daemon which kinds of trigger it has.
async function loadKinds(signal) {
  const { components } = await get('openapi.json', {}, { signal });
  return [MATCH, ...components.schemas.Definition['x-kinds']];
}

const kindLabel = ({ name, description }) =>
  `${name}: ${description.replace(/^./, (first) => first.toLowerCase()).replace(/\.$/, '')}`;

const pretty = (value) => JSON.stringify(value, null, 2);

function formOf(t, kinds) {
  const kind = (kinds.find(({ name }) => name in t) ?? MATCH).name;
  const settings = Object.fromEntries(kinds.map(({ name, example }) => [name, pretty(t[name] ?? example)]));
  const text = (key) => String(t[key] ?? '');
  return {
    name: text('name'), stream: text('stream'), when: text('when'), emit: text('emit'), to: sinksOf(t), kind, settings,
    max_steps: text('max_steps'), enabled: String(t.status?.state !== 'disabled' || (t.enabled ?? true) === true),
  };
}

// definitionOf throws a SyntaxError if the kind's settings are not JSON.
function definitionOf({ kind, stream, when, emit, to, settings, max_steps: maxSteps, enabled }, takesStream) {
  return {
    enabled: enabled === 'false' ? false : undefined,
    stream: (takesStream && stream) || undefined,
    when: (takesStream && when.trim()) || undefined,
    emit: emit.trim() || undefined,
    max_steps: Number(maxSteps) || maxSteps.trim() || undefined,
    to: to.length ? to : undefined,
    [kind]: kind === MATCH.name ? undefined : JSON.parse(settings[kind]),
  };
}

export default function editor(page) {
  const existing = page.params.name;
  const title = existing ? `Edit ${existing}` : 'New trigger';
  let kinds = null;
  let form = null;
  let mistakes = [];
  let warnings = [];
  const takesStream = () => kinds.find(({ name }) => name === form.kind).takes_stream;

  async function put() {
    const name = form.name.trim();
    const definition = definitionOf(form, takesStream());
    try {
      const headers = existing ? {} : { 'If-None-Match': '*' };
      const saved = await send('PUT', named('triggers', name), definition, { headers });
      warnings = saved.status.warnings ?? [];
    } catch (error) {
      if (error.status === 412) return [{ key: 'name', message: 'A trigger has this name already.' }];
      throw error;
    }
    // A trigger with warnings stays in the editor, where they can be acted on.
    go(warnings.length ? 'edit' : 'trigger', { name });
    return [];
  }

  function save(event) {
    event.preventDefault();
    page.act('save', async () => {
      try {
        mistakes = await put();
      } catch (error) {
        const key = error instanceof SyntaxError ? form.kind : '';
        mistakes = error.mistakes?.length ? error.mistakes : [{ key, message: error.message }];
      }
      if (!mistakes.length) return `Saved ${form.name.trim()}${warnings.length ? ', with warnings' : ''}.`;
      page.redraw();
      document.querySelector('main [aria-invalid=true]')?.focus();
      return null;
    });
  }

  // fields returns the form's controls, and the mistakes that belong to none of them.
  function fields() {
    const unplaced = new Set(mistakes);
    const field = (key, label, hint, control) => {
      const own = mistakes.filter((m) => m.key?.split(/[.[]/)[0] === key);
      own.forEach((m) => unplaced.delete(m));
      const attributes = {
        name: key, value: form[key], spellcheck: 'false', 'aria-invalid': String(own.length > 0),
        oninput: ({ target }) => { form[key] = target.value; },
      };
      return h('label.field', { key }, label, hint && h('span.hint', hint), control(attributes),
        own.map((m) => h('span.mistake', m.key === key ? m.message : `${m.key}: ${m.message}`)));
    };
    const area = (rows, placeholder) => (attributes) => h('textarea', { ...attributes, rows, placeholder });
    const { kind } = form;
    const streams = [...new Set([...namesOf(page.status.streams), form.stream])].filter(Boolean);
    form.stream ||= streams[0] ?? '';
    const controls = [
      !existing && field('name', 'Name', '', (a) => h('input', { ...a, required: true, autocomplete: 'off' })),
      field('kind', 'Kind', '', (a) => select(kinds.map((k) => [k.name, kindLabel(k)]),
        { ...a, onchange: () => page.redraw() })),
      takesStream() && [
        field('stream', 'Stream', '', (a) => select(streams.map((name) => [name, name]), a)),
        field('when', 'When', 'A condition in CEL. Without one, every message matches.',
          area(3, 'body.tenant == "acme" && body.amount > 100')),
      ],
      kind !== MATCH.name && field(kind, `Settings of ${kind}`, 'As JSON.', (a) => area(6)({
        ...a, value: form.settings[kind], oninput: ({ target }) => { form.settings[kind] = target.value; },
      })),
      field('emit', 'Emit', 'An expression for the event’s data. It may be left empty.',
        area(2, '{"order": body.id}')),
      field('max_steps', 'Max steps', 'A lower limit on the work of each expression. It may be left empty.',
        (a) => h('input', { ...a, inputmode: 'numeric', autocomplete: 'off' })),
      existing && field('enabled', 'Enabled', 'A disabled trigger gets no messages, and none are parked for it.',
        (a) => select([['true', 'yes'], ['false', 'no']], a)),
    ];
    return [controls, sinkChoice(), [...unplaced].map((m) =>
      h('div', { role: 'alert' }, notice('bad', m.key && `${m.key}: `, m.message)))];
  }

  function sinkChoice() {
    const names = [...new Set([...namesOf(page.status.sinks), ...form.to])];
    const box = (name) => h('label.check', { key: name }, h('input', {
      type: 'checkbox', checked: form.to.includes(name),
      onchange: ({ target }) => { form.to = target.checked ? [...form.to, name] : form.to.filter((n) => n !== name); },
    }), name);
    return h('fieldset', h('legend', 'Sinks'),
      names.length ? names.map(box) : h('span.muted', 'None is configured, so its events will only be stored.'));
  }

  return {
    title,
    async load(signal) {
      kinds ??= await loadKinds(signal);
      if (form) return;
      const trigger = existing ? await get(named('triggers', existing), {}, { signal }) : {};
      warnings = trigger.status?.warnings ?? [];
      form = formOf(trigger, kinds);
    },
    draw: () => [
      heading(title, 'It is kept in the store, and reaches every node without a restart.'),
      h('div', { role: 'status' }, warnings.map((warning) => notice('warn', warning))),
      form
        ? card('form', h('form.stack', { onsubmit: save }, fields(), h('div.actions', h('button.primary', 'Save'),
          linkButton('Cancel', existing ? 'trigger' : 'triggers', { name: existing }))))
        : loading(),
    ],
  };
}
