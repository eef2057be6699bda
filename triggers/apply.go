package triggers

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/broker"
)

// A Change adds, replaces or removes one trigger of a [Runner].
type Change struct {
	Name string
	// Stream and Trigger are for a trigger that watches one of the runner's streams, and Clock for one that watches
	// none. With none of them set, the trigger is removed.
	Stream  string
	Trigger Trigger
	Clock   Timed

	_ [0]func() // not comparable, so that fields of any type can be added
}

// An update is a change that has been checked and built. A nil instance removes the worker.
type update struct {
	worker   *worker
	instance *instance
}

// Apply makes all the changes, or on an error none, without disturbing the other triggers or reopening a stream. Once
// it has returned, every message that is read goes to the new set. Triggers that one call adds to a stream start
// together.
//
// A replaced trigger misses nothing, and keeps its parked messages, any hold, and its state if the version is the same.
// A call that is under way is interrupted, and made again once it has returned or [Config.ParkAfter] has passed. A
// removed trigger does not get the messages that were queued for it; its state and parked messages stay in the store,
// for any trigger that later has its name.
//
// Apply waits for no broker or store, so it may be called from [Config.OnCommit], and at any time before the end of the
// run. After that its error is a [broker.ErrStopped].
func (r *Runner) Apply(changes ...Change) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ending {
		return fmt.Errorf("the runner is stopping: %w", broker.ErrStopped)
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
		if updates = append(updates, some...); err != nil {
			errs = append(errs, fmt.Errorf("trigger %q: %w", change.Name, err))
		}
	}
	if len(errs) == 0 {
		r.install(updates)
	}
	return errors.Join(errs...)
}

// prepare changes nothing. A trigger that moves to another stream gets a new worker.
func (r *Runner) prepare(c Change) (updates []update, err error) {
	s, w := r.stream(c.Stream), r.worker(c.Name)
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
	removed := c.Trigger == nil && c.Clock == nil
	if w != nil && (removed || w.stream != s) {
		updates, w = []update{{worker: w}}, nil
	}
	if removed {
		return updates, nil
	}
	if w == nil {
		w = &worker{name: c.Name, runner: r, stream: s}
	}
	i, err := newInstance(w, c.Trigger, c.Clock)
	return append(updates, update{w, i}), err
}

// install needs the lock.
func (r *Runner) install(updates []update) {
	byStream := map[*stream][]update{}
	for _, u := range updates {
		byStream[u.worker.stream] = append(byStream[u.worker.stream], u)
	}
	if r.started {
		r.arrangeSuccession(updates)
	}

	var added []*worker
	for _, u := range updates {
		if u.instance != nil && u.worker.instance.Load() == nil {
			u.worker.instance.Store(u.instance)
			added = append(added, u.worker)
		}
	}
	r.workers.Store(revised(*r.workers.Load(), updates))
	if r.started {
		for _, w := range added {
			r.takeUp(w)
		}
	}
	for s, updates := range byStream {
		if s != nil {
			s.install(updates)
			continue
		}
		for _, u := range updates {
			u.swap()
		}
	}
	for _, u := range updates {
		if u.instance != nil && r.started {
			r.launch(u.instance)
		}
	}
}

// revised returns a copy of a list that is in order of name, with the updates' workers added or removed.
func revised(workers []*worker, updates []update) *[]*worker {
	touched := make(map[*worker]bool, len(updates))
	for _, u := range updates {
		touched[u.worker] = true
	}
	next := slices.DeleteFunc(slices.Clone(workers), func(w *worker) bool { return touched[w] })
	for _, u := range updates {
		if u.instance != nil {
			next = append(next, u.worker)
		}
	}
	slices.SortFunc(next, func(a, b *worker) int { return cmp.Compare(a.name, b.name) })
	return &next
}

// swap retires the instance that the update replaces or removes, if there is one.
func (u update) swap() {
	w := u.worker
	w.mu.Lock()
	defer w.mu.Unlock()
	old := w.instance.Load()
	if old == u.instance {
		return
	}
	if u.instance != nil {
		w.instance.Store(u.instance)
		if w.restartAt = (time.Time{}); w.diverted.Load() {
			w.divertLocked()
		}
	}
	old.retire()
}

func (s *stream) install(updates []update) {
	s.mu.Lock()
	defer s.mu.Unlock()
	manager, wasIdle := s.runner.manager, s.idle()
	s.workers.Store(revised(*s.workers.Load(), updates))
	if wasIdle {
		s.health.update(func(h *healthState) { *h = unconnected(s.name) })
	}

	var joining []*worker
	for _, u := range updates {
		if u.instance == nil {
			continue
		}
		if u.worker.instance.Load() == u.instance {
			joining = append(joining, u.worker)
		} else {
			u.swap()
			manager.Reroute(s.name, u.worker.name, u.instance.route)
		}
	}
	s.subscribe(joining) // before any leave, so that the stream stays open

	for _, u := range updates {
		if u.instance != nil {
			continue
		}
		if sub := u.worker.sub; sub != nil {
			// Were it the last, its removal would wait for the source to close, with the runner locked.
			sub.NeverWait()
		}
		u.worker.sub = nil
		u.swap()
		if s.idle() { // nobody has seen what is queued, so it stays with the broker
			manager.Remove(s.name, u.worker.name)
		} else {
			manager.Excuse(s.name, u.worker.name)
		}
	}
}

func (r *Runner) stream(name string) *stream {
	at, found := slices.BinarySearchFunc(r.streams, name, func(s *stream, name string) int {
		return cmp.Compare(s.name, name)
	})
	if !found {
		return nil
	}
	return r.streams[at]
}

func (r *Runner) worker(name string) *worker {
	workers := *r.workers.Load()
	at, found := slices.BinarySearchFunc(workers, name, func(w *worker, name string) int {
		return cmp.Compare(w.name, name)
	})
	if !found {
		return nil
	}
	return workers[at]
}

// keepers returns those of the present instances, in order of name.
func (r *Runner) keepers() (keepers []*keeper) {
	for _, w := range *r.workers.Load() {
		if k := w.instance.Load().keeper; k != nil {
			keepers = append(keepers, k)
		}
	}
	return keepers
}
