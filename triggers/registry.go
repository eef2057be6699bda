package triggers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
)

// A registry holds a runner's streams and workers. It adds, replaces and removes them, and starts their work.
type registry struct {
	env *environment
	// streamsByName is replaced under mu, and never changed, so it is read with no lock.
	streamsByName atomic.Pointer[map[string]*stream]
	workers       workerList
	// parked has the store's last count of each trigger's parked messages.
	parked atomic.Pointer[map[string]int64]

	// mu makes changes take turns with each other, and with the start and the stop.
	mu               sync.Mutex
	started, stopped bool
	probePeriod      time.Duration // set at the start
	// stopping has a channel for each name whose last definition was retired, which is closed once that has stopped.
	stopping map[string]<-chan struct{}
	// removedWhileParking has the triggers that may have parked messages which the last count missed.
	removedWhileParking map[string]bool
}

// An update is a change that has been checked and built. A nil instance removes the worker.
type update struct {
	worker   *worker
	instance *instance
}

// newRegistry builds the streams and triggers of a valid configuration. It starts nothing.
func newRegistry(env *environment, config Config) (*registry, error) {
	r := &registry{env: env, stopping: map[string]<-chan struct{}{}, removedWhileParking: map[string]bool{}}
	r.parked.Store(new(map[string]int64))

	streams := map[string]*stream{}
	r.streamsByName.Store(&streams)
	var changes []Change
	for _, name := range slices.Sorted(maps.Keys(config.Streams)) {
		stream := config.Streams[name]
		streams[name] = newStream(env, name, stream)
		if len(stream.Triggers) == 0 {
			env.config.Logger.Warn("the stream has no triggers, so it is not read", "stream", name)
		}
		for trigger, definition := range stream.Triggers {
			changes = append(changes, Change{Name: trigger, Stream: name, Trigger: definition})
		}
	}
	for name, clock := range config.Clocks {
		changes = append(changes, Change{Name: name, Clock: clock})
	}
	var loops []update
	for name, loop := range config.Loops {
		w := newWorker(env, name, nil)
		loops = append(loops, update{w, newLoopInstance(w, loop)})
	}
	r.install(loops)
	return r, r.apply(changes)
}

// stream returns nil if there is no such stream.
func (r *registry) stream(name string) *stream { return (*r.streamsByName.Load())[name] }

// streams returns them all, in order of name.
func (r *registry) streams() []*stream {
	return slices.SortedFunc(maps.Values(*r.streamsByName.Load()), func(a, b *stream) int {
		return cmp.Compare(a.name, b.name)
	})
}

// start starts every stream and trigger. It reports false if stop has been called.
func (r *registry) start(probePeriod time.Duration) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopped {
		return false
	}
	r.started = true
	r.probePeriod = probePeriod
	for _, w := range r.workers.all() {
		r.syncHoldAndParked(w)
		w.current().start()
	}
	for _, s := range r.streams() {
		s.start(probePeriod)
	}
	return true
}

// stop refuses further changes, and ends the background tasks.
func (r *registry) stop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stopped = true
	r.env.tasks.StopBackground()
}

// apply is [Runner.Apply].
func (r *registry) apply(changes []Change) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopped {
		return errStopping
	}
	var updates []update
	var errs []error
	named := map[string]bool{}
	for _, change := range changes {
		if named[change.Name] {
			errs = append(errs, fmt.Errorf("two triggers are named %q", change.Name))
		}
		named[change.Name] = true
		some, err := r.prepare(change)
		if err != nil {
			errs = append(errs, fmt.Errorf("trigger %q: %w", change.Name, err))
		}
		updates = append(updates, some...)
	}
	if len(errs) == 0 {
		r.install(updates)
	}
	return errors.Join(errs...)
}

// prepare checks a change and builds its updates, without changing anything. A trigger that moves to another stream has
// two: one removes its worker, and one adds a new worker.
func (r *registry) prepare(c Change) (updates []update, err error) {
	s := r.stream(c.Stream)
	switch {
	case c.Name == "":
		return nil, errors.New("it has no name")
	case c.Clock != nil && (c.Stream != "" || c.Trigger != nil):
		return nil, errors.New("a clock watches no stream")
	case c.Stream != "" && c.Trigger == nil:
		return nil, errors.New("it is nil")
	case c.Trigger != nil && s == nil:
		return nil, fmt.Errorf("there is no stream %q", c.Stream)
	}
	w := r.workers.find(c.Name)
	removed := c.Trigger == nil && c.Clock == nil
	if w != nil && (removed || w.stream != s) {
		updates = append(updates, update{worker: w})
		w = nil
	}
	if removed {
		return updates, nil
	}
	if w == nil {
		w = newWorker(r.env, c.Name, s)
	}
	i, err := newInstance(w, c.Trigger, c.Clock)
	return append(updates, update{w, i}), err
}

// install carries out updates. It needs the lock.
func (r *registry) install(updates []update) {
	if r.started {
		r.orderAfterPredecessors(updates)
	}

	// A new worker must know of its hold and its parked messages before it is subscribed.
	for _, u := range updates {
		if isNew := u.worker.current() == nil; isNew {
			u.worker.replace(u.instance)
			if r.started {
				r.syncHoldAndParked(u.worker)
			}
		}
	}
	r.workers.apply(updates)

	byStream := map[*stream][]update{}
	for _, u := range updates {
		if s := u.worker.stream; s != nil {
			byStream[s] = append(byStream[s], u)
		} else {
			u.worker.replace(u.instance)
		}
	}
	for s, updates := range byStream {
		s.install(updates)
	}

	for _, u := range updates {
		if u.instance != nil && r.started {
			u.instance.start()
		}
	}
}

// orderAfterPredecessors makes each new instance wait until the last one with its name has stopped, even if that was
// removed by an earlier change. It must come before the instances are installed. It needs the lock.
func (r *registry) orderAfterPredecessors(updates []update) {
	maps.DeleteFunc(r.stopping, func(_ string, stopped <-chan struct{}) bool { return chans.IsClosed(stopped) })
	for _, u := range updates {
		old := u.worker.current()
		if old == nil || old.loop != nil {
			continue
		}
		if u.instance == nil && !u.worker.parking.IsLive() {
			r.removedWhileParking[u.worker.name] = true
		}
		stopped := make(chan struct{})
		r.stopping[u.worker.name] = stopped
		r.env.tasks.Go(func(ctx context.Context) {
			defer close(stopped)
			old.awaitStopped(ctx)
		})
	}
	for _, u := range updates {
		if stopped := r.stopping[u.worker.name]; u.instance != nil && stopped != nil {
			u.instance.caller.StartAfter(stopped)
		}
	}
}

// sync has the named triggers act on their holds, and on any parked messages that the last count found.
func (r *registry) sync(names []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, name := range names {
		if w := r.workers.find(name); w != nil && r.started {
			r.syncHoldAndParked(w)
		}
	}
}

// syncHoldAndParked is sync for one worker. It needs the lock.
func (r *registry) syncHoldAndParked(w *worker) {
	w.parking.SyncHold()
	if r.parkedCount(w.name) > 0 || r.removedWhileParking[w.name] {
		delete(r.removedWhileParking, w.name)
		w.parking.StartParking("it has parked messages")
	}
}

func (r *registry) setParkedCounts(counts map[string]int64) { r.parked.Store(&counts) }

func (r *registry) parkedCount(trigger string) int64 { return (*r.parked.Load())[trigger] }

// reload has every trigger's state and every source's position read again. It reports false before the start, when
// nothing has been read yet.
func (r *registry) reload(cause error) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.started {
		return false
	}
	// State goes first. Otherwise a message that is read again could be taken for a copy, by a mark that the store lacks.
	for _, s := range r.stateful() {
		s.committer.Reload(cause)
	}
	for _, s := range r.streams() {
		if !s.isIdle() {
			s.fail(cause)
		}
	}
	return true
}

// stateful returns the triggers that keep state, in order of name.
func (r *registry) stateful() (all []*stateful) {
	for _, w := range r.workers.all() {
		if s := w.current().stateful; s != nil {
			all = append(all, s)
		}
	}
	return all
}

// flushState returns once every trigger with state has stored the results of its calls so far.
func (r *registry) flushState(ctx context.Context) error {
	for _, s := range r.stateful() {
		if err := s.committer.Flush(ctx); err != nil {
			return err
		}
	}
	return nil
}

// stateErr says why the state of some trigger that is not held cannot be restored or committed.
func (r *registry) stateErr() error {
	for _, w := range r.workers.all() {
		if err := w.current().stateErr(); err != nil && !w.parking.IsHeld() {
			return err
		}
	}
	return nil
}
