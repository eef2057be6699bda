package task

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

// A Pipeline is a sink.Sink. The batch size and wait of its target are those of a window, and its concurrency is the
// number of windows at once. By default a window is one event, and there are as many as the pool has room for.
type Pipeline struct {
	config      Config
	environment []string

	mu      sync.Mutex
	pending map[*Task]struct{}
	runs    map[string]*run // by ID, until they end
}

// New returns a pipeline, or an error if there is neither Command nor Arrange. It starts nothing, and does not look
// for the program.
func New(config Config) (*Pipeline, error) {
	if len(config.Command) == 0 && config.Arrange == nil {
		return nil, errors.New("a pipeline needs a command")
	}
	config.Timeout = cmp.Or(max(config.Timeout, 0), 2*time.Minute)
	config.MaxOutputBytes = cmp.Or(max(config.MaxOutputBytes, 0), 1<<20)
	if config.Pool == nil {
		config.Pool = NewPool(0)
	}
	return &Pipeline{
		config: config, environment: append(os.Environ(), config.Env...),
		pending: map[*Task]struct{}{}, runs: map[string]*run{},
	}, nil
}

// Tuning implements [sink.Tuned]. A window has no deadline, since each of its programs has.
func (p *Pipeline) Tuning() sink.Tuning {
	return sink.Tuning{Concurrency: p.config.Pool.Use().Size, Timeout: -1}
}

// Deliver implements [sink.Sink].
func (p *Pipeline) Deliver(ctx context.Context, batch *sink.Batch) error {
	w := newWindow(p, batch)
	tasks, err := p.arrange(ctx, batch.Events)
	if err == nil {
		err = w.check(tasks)
	}
	if err != nil {
		return blame(err)
	}
	return w.run(ctx, tasks)
}

func (p *Pipeline) arrange(ctx context.Context, events []persist.Event) (tasks []Task, err error) {
	if p.config.Arrange == nil {
		for i, event := range events {
			tasks = append(tasks, ForEvent(i, event))
		}
		return tasks, nil
	}
	p.mu.Lock()
	pending := make([]Task, 0, len(p.pending))
	for task := range p.pending {
		pending = append(pending, *task)
	}
	p.mu.Unlock()
	slices.SortFunc(pending, func(a, b Task) int { return cmp.Compare(a.ID, b.ID) })

	defer contain.Recover(&err)
	return p.config.Arrange(ctx, events, pending)
}

// track lists a task as pending until the returned function is called.
func (p *Pipeline) track(task Task) (finished func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.pending[&task] = struct{}{}
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.pending, &task)
	}
}

// A run is one execution, which any number of tasks with its ID may wait for.
type run struct {
	once   sync.Once
	result Result
}

// join returns a function that gives the result of one attempt at a task. Which run that will be is settled at once, so
// a task that Arrange has seen pending is shared unless it has really ended since.
func (p *Pipeline) join(task Task) func(context.Context) Result {
	r := new(run)
	if task.ID != "" && task.Precomputed == nil {
		p.mu.Lock()
		r = cmp.Or(p.runs[task.ID], r)
		p.runs[task.ID] = r
		p.mu.Unlock()
	}
	return func(ctx context.Context) Result {
		r.once.Do(func() {
			r.result.Stdout = task.Precomputed
			if task.Precomputed == nil {
				r.result = p.execute(ctx, task)
			}
			p.mu.Lock()
			defer p.mu.Unlock()
			if p.runs[task.ID] == r {
				delete(p.runs, task.ID)
			}
		})
		result := r.result
		result.Task = task
		return result
	}
}

// blame makes a hook's error a refusal.
func blame(err error) error {
	if sink.IsRefused(err) {
		return err
	}
	return sink.Refused(err)
}
