import { get } from '../lib/api.js';
import { h } from '../lib/dom.js';
import { count, duration } from '../lib/format.js';
import {
  card, cardHeading, empty, excerpt, heading, holdButton, lagText, link, loading, meter, stateBadge, subjectLink, table,
  time,
} from '../lib/parts.js';
import { PAGE_SIZE, Rows } from '../lib/rows.js';
import { exitBadge, taskOutput } from './timeline.js';

export default function tasks(page) {
  const rows = new Rows(page);
  const taskSinks = () => page.status.sinks.filter((s) => s.runs_tasks);
  let runs = null;

  function recentRuns() {
    if (!page.status.recorder) {
      return empty('The recorder is off', 'Programs run, but with ', h('code', 'recorder: false'), ' no run is kept.');
    }
    if (!runs) return loading();
    if (!runs.length) {
      return empty('No run is recorded on this node',
        'Runs appear here, with what they print, until the node stops. Other nodes list their own.');
    }
    return rows.draw(runs, {
      kind: 'runs', titles: ['Ended', 'Sink', 'Result', 'Took', 'Output'], keyOf: (run) => `${run.id} ${run.time}`,
      cells: (run) => [
        time(run.time), run.sink, exitBadge(run.task), duration(run.seconds ?? 0),
        excerpt(run.detail || (run.task.exit_code ? run.task.stderr : '') || run.task.stdout || run.task.stderr),
      ],
      detail: (run) => [
        run.detail && h('p', run.detail), taskOutput(run.task),
        h('p', 'For an event of ', subjectLink('trigger', run.trigger), '. ',
          link('See its timeline', 'recorder', { q: run.id })),
      ],
    });
  }

  return {
    title: 'Tasks',
    every: 2,
    async load(signal) {
      if (!taskSinks().length || (runs && rows.held)) return;
      const { timelines } = await get('recorder', { q: 'task', limit: 2 * PAGE_SIZE }, { signal });
      const steps = timelines.flatMap((t) => t.steps).filter((step) => step.task);
      // A run for a window is in the timeline of each of its events, with the same duration to the nanosecond.
      runs = [...new Map(steps.map((step) => [`${step.sink} ${step.seconds ?? step.id}`, step])).values()]
        .sort((a, b) => Date.parse(b.time) - Date.parse(a.time)).slice(0, PAGE_SIZE);
    },
    draw: () => [
      heading('Tasks', 'Task sinks run a program for each event or window, in one pool on each node.'),
      taskSinks().length
        ? [
          h('div.pair', pools(page.status), sinks(page, taskSinks())),
          card('runs', cardHeading('Recent runs', rows.liveSwitch()), recentRuns()),
        ]
        : card('none', empty('No task sinks', 'To run a program for each event, add a sink such as ',
          h('code', 'task: {command: [./report.sh]}'), ' to the configuration.')),
    ],
  };
}

function pools(status) {
  const others = status.nodes.filter((node) => node.id !== status.node);
  const nodes = [{ id: status.node, tasks: status.tasks }, ...others];
  return card('pools', cardHeading('Pools'), table('Pools', nodes, (node) => node.id, [
    ['Node', (node) => node.id],
    ['Running', ({ tasks: pool }) => meter('Programs running', pool.running, pool.size)],
    ['Waiting', (node) => count(node.tasks.waiting), 'number'],
  ]));
}

function sinks(page, list) {
  return card('sinks', cardHeading('Task sinks'), table('Task sinks', list, (s) => s.name, [
    ['Name', (s) => subjectLink('sink', s.name)],
    ['State', (s) => stateBadge(s)],
    ['Done', (s) => count(s.delivered), 'number'],
    ['Backlog', (s) => lagText(s, 'lag_events'), 'number'],
    ['Action', (s) => holdButton(page, 'sink', s.name, s.state), 'action'],
  ]));
}
