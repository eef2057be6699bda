package task

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

// A window is one batch and its tasks. Its state and its hooks belong to the goroutine that delivers the batch. Each
// attempt at a task has a goroutine that reports to that one.
type window struct {
	*Pipeline
	batch    *sink.Batch
	all      []int // every position
	reports  chan report
	underway int

	unfinished []int // by position, the tasks that have yet to end
	errs       sink.EventErrors
	results    []Result
	byEvent    [][]int // by position, where the results of the event's tasks are
}

// A job is a task and what tells it from the window's others.
type job struct {
	Task
	name     string // stands for it in the occasions of its outputs
	finished func()
}

type report struct {
	job
	result Result
}

func newWindow(p *Pipeline, batch *sink.Batch) *window {
	count := len(batch.Events)
	w := &window{
		Pipeline: p, batch: batch, reports: make(chan report),
		all: make([]int, count), unfinished: make([]int, count), errs: make(sink.EventErrors, count),
		byEvent: make([][]int, count),
	}
	for i := range w.all {
		w.all[i] = i
	}
	return w
}

func (w *window) check(tasks []Task) error {
	for _, task := range tasks {
		if slices.ContainsFunc(task.Events, func(at int) bool { return at < 0 || at >= len(w.all) }) {
			return sink.Permanent(fmt.Errorf("a task is for events %v of a window of %d", task.Events, len(w.all)))
		}
	}
	return nil
}

func (w *window) run(ctx context.Context, tasks []Task) error {
	w.start(ctx, tasks, w.all, "")
	for at := range w.all {
		if w.unfinished[at] == 0 {
			w.finishEvent(ctx, at)
		}
	}
	for w.underway > 0 {
		r := <-w.reports
		w.underway--
		w.handleEnd(ctx, r)
	}
	w.finishWindow(ctx)
	if slices.ContainsFunc(w.errs, func(err error) bool { return err != nil }) {
		return w.errs
	}
	return nil
}

// start begins tasks, for the given events unless they name their own.
func (w *window) start(ctx context.Context, tasks []Task, events []int, parent string) {
	siblings := map[string]int{}
	for _, task := range tasks {
		if len(task.Events) == 0 {
			task.Events = events
		}
		task.Events = slices.Compact(slices.Sorted(slices.Values(task.Events)))
		for _, at := range task.Events {
			w.unfinished[at]++
		}
		name := parent + "/" + w.occasion(task.Events) + "/" + task.ID
		siblings[name]++
		perform := w.join(task)
		w.attempt(job{task, fmt.Sprint(name, "#", siblings[name]), w.track(task)}, 1, func() Result { return perform(ctx) })
	}
}

func (w *window) attempt(j job, number int, perform func() Result) {
	w.underway++
	go func() {
		result := perform()
		result.Attempt = number
		w.reports <- report{j, result}
	}()
}

// handleEnd acts on the end of an attempt.
func (w *window) handleEnd(ctx context.Context, r report) {
	if hook := w.config.OnRun; hook != nil {
		_ = contain.Call(func() error { hook(ctx, w.eventsAt(r.Events), r.result); return nil }) // it only watches
	}
	decision, err := w.decide(ctx, r.result)
	switch {
	case r.result.Err == nil:
		w.keep(r)
		if hook := w.config.OnTask; hook != nil {
			err = w.emit("task"+r.name, func() ([]sink.Output, error) { return hook(ctx, r.result) })
		}
	case decision.action == retrying:
		w.attempt(r.job, r.result.Attempt+1, func() Result {
			_ = retry.Sleep(ctx, decision.wait) // the run looks at ctx
			return w.join(r.Task)(ctx)
		})
		return
	case decision.action == skipping:
		w.keep(r)
	case decision.action == replacing:
		w.start(ctx, decision.replacements, r.Events, r.name)
	}

	r.finished()
	w.refuse(r.Events, err)
	for _, at := range r.Events {
		w.unfinished[at]--
		if w.unfinished[at] == 0 {
			w.finishEvent(ctx, at)
		}
	}
}

func (w *window) keep(r report) {
	for _, at := range r.Events {
		w.byEvent[at] = append(w.byEvent[at], len(w.results))
	}
	w.results = append(w.results, r.result)
}

// decide asks OnError about a failed run. Unless that has a way on, the error for the task's events is returned.
func (w *window) decide(ctx context.Context, result Result) (decision Decision, err error) {
	if !sink.IsRefused(result.Err) || w.config.OnError == nil || ctx.Err() != nil {
		return Fail(), result.Err
	}
	err = contain.Call(func() error {
		decision = w.config.OnError(ctx, result)
		return w.check(decision.replacements)
	})
	switch {
	case err != nil:
		return Fail(), blame(err)
	case decision.action == failing:
		return decision, result.Err
	}
	return decision, nil
}

// refuse gives events an error, if they have none. A refusal of several may be the fault of only one.
func (w *window) refuse(events []int, err error) {
	if len(events) > 1 && sink.IsRefused(err) {
		err = sink.Suspect(err)
	}
	for _, at := range events {
		w.errs[at] = cmp.Or(w.errs[at], err)
	}
}

func (w *window) finishEvent(ctx context.Context, at int) {
	if hook := w.config.OnEvent; hook != nil && w.errs[at] == nil {
		event, only := w.batch.Events[at], []int{at}
		w.refuse(only, w.emit(w.occasion(only), func() ([]sink.Output, error) {
			return hook(ctx, event, w.resultsFor(only))
		}))
	}
}

func (w *window) finishWindow(ctx context.Context) {
	finished := slices.DeleteFunc(slices.Clone(w.all), func(at int) bool { return w.errs[at] != nil })
	if w.config.OnWindow == nil || len(finished) == 0 {
		return
	}
	w.refuse(finished, w.emit("window/"+w.occasion(finished), func() ([]sink.Output, error) {
		return w.config.OnWindow(ctx, w.eventsAt(finished), w.resultsFor(finished))
	}))
}

func (w *window) eventsAt(positions []int) []persist.Event {
	events := make([]persist.Event, len(positions))
	for i, at := range positions {
		events[i] = w.batch.Events[at]
	}
	return events
}

// resultsFor returns the results of the tasks for any of the events, in the order in which they ended.
func (w *window) resultsFor(events []int) (results []Result) {
	var places []int
	for _, at := range events {
		places = append(places, w.byEvent[at]...)
	}
	slices.Sort(places)
	for _, place := range slices.Compact(places) {
		results = append(results, w.results[place])
	}
	return results
}

// emit calls a hook and passes its outputs on.
func (w *window) emit(occasion string, hook func() ([]sink.Output, error)) error {
	var outputs []sink.Output
	if err := contain.Call(func() (err error) { outputs, err = hook(); return err }); err != nil {
		return blame(err)
	}
	for _, output := range outputs {
		output.Occasion = cmp.Or(output.Occasion, occasion)
		w.batch.Emit(output)
	}
	return nil
}

// occasion names a set of events, the same in whatever window they come.
func (w *window) occasion(events []int) string {
	if len(events) == 1 {
		return w.batch.Events[events[0]].ID.String()
	}
	digest := sha256.New()
	for _, at := range events {
		_, _ = digest.Write(w.batch.Events[at].ID[:]) // a hash cannot fail
	}
	return fmt.Sprintf("%x", digest.Sum(nil)[:16])
}
