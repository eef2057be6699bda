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

// A registry holds a runner's streams and triggers. It adds, replaces and removes them, and starts their work.
type registry struct {
	env *environment
	// streamsByName is replaced under mu, and never changed, so it is read with no lock.
	streamsByName atomic.Pointer[map[string]*stream]
	triggerList   // changed under mu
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

// An update is a change that has been checked and built. With neither a row nor an instance, it removes the entry.
type update struct {
	entry    *entry
	row      *row      // set if a rule set can run the new definition
	instance *instance // set if a worker is to run it
}

func (u update) isRemoval() bool { return u.row == nil && u.instance == nil }

// newRegistry builds the streams and triggers of a valid configuration. It starts nothing.
func newRegistry(env *environment, config Config) (*registry, error) {
	r := &registry{env: env, stopping: map[string]<-chan struct{}{}, removedWhileParking: map[string]bool{}}
	r.parked.Store(new(map[string]int64))

	streams := map[string]*stream{}
	r.streamsByName.Store(&streams)
	var changes []Change
	for _, name := range slices.Sorted(maps.Keys(config.Streams)) {
		stream := config.Streams[name]
		streams[name] = newStream(r, name, stream)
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
		e := &entry{name: name}
		loops = append(loops, update{entry: e, instance: newLoopInstance(workerFor(env, e), loop)})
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
	for w := range r.workers.all() {
		r.syncHoldAndParked(w)
		w.current().start()
	}
	r.giveWorkers(slices.DeleteFunc(slices.Collect(r.entries.all()), func(e *entry) bool { return !r.needsWorker(e) }))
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
// two: one removes its entry, and one adds a new entry.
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
	e := r.entries.find(c.Name)
	removed := c.Trigger == nil && c.Clock == nil
	if e != nil && (removed || e.stream != s) {
		updates = append(updates, update{entry: e})
		e = nil
	}
	if removed {
		return updates, nil
	}
	if e == nil {
		e = &entry{name: c.Name, stream: s}
	}
	u, err := r.define(e, c.Trigger, c.Clock)
	return append(updates, u), err
}

// define builds the update that gives an entry either a trigger or a clock.
func (r *registry) define(e *entry, trigger Trigger, clock Timed) (u update, err error) {
	u = update{entry: e, row: newRow(e, trigger)}
	if u.row == nil {
		u.instance, err = newInstance(workerFor(r.env, e), trigger, clock)
	}
	return u, err
}

// install carries out updates. It needs the lock.
func (r *registry) install(updates []update) {
	if r.started {
		r.notePredecessors(updates)
	}
	for n := range updates {
		r.readyInstance(&updates[n])
	}

	byStream := map[*stream][]update{}
	for _, u := range updates {
		if s := u.entry.stream; s != nil {
			byStream[s] = append(byStream[s], u)
		} else if u.isRemoval() {
			u.entry.own.Load().replace(nil)
		} else {
			u.instance.worker.replace(u.instance)
			u.entry.own.Store(u.instance.worker)
		}
	}
	for s, updates := range byStream {
		s.install(updates)
	}
	r.applyToLists(updates)

	for _, u := range updates {
		if u.instance != nil && r.started {
			u.instance.start()
		}
	}
}

// notePredecessors has r.stopping tell when each instance that the updates retire has stopped. It must come before they
// are installed. It needs the lock.
func (r *registry) notePredecessors(updates []update) {
	maps.DeleteFunc(r.stopping, func(_ string, stopped <-chan struct{}) bool { return chans.IsClosed(stopped) })
	for _, u := range updates {
		w := u.entry.own.Load()
		if w == nil || w.current().loop != nil {
			continue
		}
		if u.isRemoval() && !w.parking.IsLive() {
			r.removedWhileParking[w.name] = true
		}
		old, stopped := w.current(), make(chan struct{})
		r.stopping[w.name] = stopped
		r.env.tasks.Go(func(ctx context.Context) {
			defer close(stopped)
			old.awaitStopped(ctx)
		})
	}
}

// readyInstance gives an update the instance that its row needs, if any. It makes an instance wait until the last one
// with its name has stopped, even if that was removed by an earlier change. It needs the lock.
func (r *registry) readyInstance(u *update) {
	if u.row != nil && u.instance == nil && r.needsWorker(u.entry) {
		u.instance = newRowInstance(workerFor(r.env, u.entry), u.row)
	}
	if u.instance == nil {
		return
	}
	if stopped := r.stopping[u.entry.name]; stopped != nil {
		u.instance.caller.StartAfter(stopped)
	}
	// A new worker must know of its hold and its parked messages before it is subscribed.
	if w := u.instance.worker; w.current() == nil {
		w.replace(u.instance)
		if r.started {
			r.syncHoldAndParked(w)
		}
	}
}

// sync has the named triggers act on their holds, and on any parked messages that the last count found.
func (r *registry) sync(names []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.started {
		return
	}
	var rows []*entry
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		if w := r.workers.find(name); w != nil {
			r.syncHoldAndParked(w)
		} else if e := r.entries.find(name); e != nil && r.needsWorker(e) {
			rows = append(rows, e)
		}
	}
	r.giveWorkers(rows)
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
	for w := range r.workers.all() {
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
	for w := range r.workers.all() {
		if err := w.current().stateErr(); err != nil && !w.parking.IsHeld() {
			return err
		}
	}
	return nil
}
