// Package broker shares streams among subscribers. A [Manager] runs one poll loop for each stream key, fans its
// messages out, and advances the broker past a message only when every subscriber has finished with it and the host
// has confirmed that what they derived from it is stored.
//
// This is the package for a scheduler that has a database of its own. For triggerd's stores, use package triggers.
//
// # Goroutines and locks
//
// Each running stream has four goroutines. One polls the source and fans each batch out to a subscriber.Set. One takes
// settled messages from a lanes.Set and advances the source past them. One enforces the ack timeout. The last pauses
// the source during back-pressure, and at the end stops the other three and closes the source. Subscribers run on the
// caller's own goroutines.
//
// Locks are taken in this order: the manager's, a stream's subscriber.Set, its lanes.Set. None of them is held during a
// call to a source, to a Screen, or to a callback in [Options].
package broker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/subscriber"
)

var (
	// ErrStopped is what subscribers, and attempts to subscribe, get after [Manager.Stop]. It also ends a subscription
	// that is made after [Manager.Drain].
	ErrStopped = errors.New("the manager has stopped")
	// ErrStreamEnded is what subscribers get when their source has returned io.EOF, each once it has finished its queue.
	ErrStreamEnded = errors.New("the stream ended")
	// ErrSettingsMismatch reports a subscription whose [Stream.Settings] differ from those of the running stream.
	ErrSettingsMismatch = errors.New("the stream is already running with other settings")
)

// A Stream says what to read. Subscribers that give the same key share one poll loop, which uses the Stream of the
// first of them.
type Stream struct {
	// Key and Open are required.
	Key  string
	Open producer.Opener
	// Settings, if set, is any text that stands for how Open is configured. It guards against one key being used for
	// two different sources. It is only compared, and never shown.
	Settings string
	// Screen, if set, sees each polled batch before any subscriber does, and is the last that may change its messages.
	// It must not change one after decoding it or evaluating an expression on it, as a message remembers what they read.
	//
	// It returns nil, or an element for each message: one with an error reaches nobody and counts as rejected by all.
	// The poll waits for it. If it fails, the stream ends.
	Screen func(ctx context.Context, batch []*producer.Message) (refusals []error, err error)
	// Expand, if set, takes the place of Screen, for a stream whose subscribers get other messages than those that are
	// polled, as when those are decoded or split. It returns an expansion for each of the first messages of a batch, at
	// least one, and is called again with the rest. It must not change them.
	//
	// The poll waits for it. ctx ends when the polling stops. If it fails before that, the stream ends.
	Expand func(ctx context.Context, batch []*producer.Message) ([]Expansion, error)
	// Suspended, if set, is [Options.Suspended] for this stream alone.
	Suspended func() bool
}

// A Manager runs the poll loops. It is safe for concurrent use.
//
// It never retries: when a stream fails, its key is forgotten and then every subscriber gets the error, so whoever
// subscribes next starts afresh. A key has one source at a time: the new one is opened once the old one is closed.
type Manager struct {
	options Options

	mu       sync.Mutex
	byKey    map[string]*group                       // the newest group of each key, which may be ending
	running  []*group                                // those that have yet to close their source; copied on change
	durable  map[string]map[string]subscriber.Member // by key and ID; they outlast the key's groups
	draining bool
	stopped  bool
}

// NewManager returns a manager with no streams.
func NewManager(options Options) *Manager {
	return &Manager{
		options: options.withDefaults(),
		byKey:   map[string]*group{},
		durable: map[string]map[string]subscriber.Member{},
	}
}

// Subscribe joins a stream, starting its poll loop if it has none. It does not block: a failure to open the source
// comes from the subscriber's Next. The subscriber gets the messages fanned out from now on.
func (m *Manager) Subscribe(stream Stream, member subscriber.Member) (*subscriber.Subscriber, error) {
	subscribers, err := m.SubscribeAll(stream, []subscriber.Member{member})
	if err != nil {
		return nil, err
	}
	return subscribers[0], nil
}

// SubscribeAll joins a cohort as one: either all members join or none does, and if they start the stream, none of them
// misses its first message. The subscribers are returned in the members' order.
func (m *Manager) SubscribeAll(stream Stream, members []subscriber.Member) ([]*subscriber.Subscriber, error) {
	switch {
	case stream.Key == "":
		return nil, errors.New("the stream has no key")
	case stream.Open == nil:
		return nil, fmt.Errorf("stream %q has no opener", stream.Key)
	case len(members) == 0:
		return nil, fmt.Errorf("stream %q: the cohort is empty", stream.Key)
	}
	return m.join(stream, members)
}

func (m *Manager) join(stream Stream, members []subscriber.Member) ([]*subscriber.Subscriber, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.stopped {
		return nil, ErrStopped
	}
	if m.draining {
		return m.joinAfterDrain(stream, members)
	}
	subscribers, err := m.joinRunning(stream, members)
	if errors.Is(err, subscriber.ErrSetClosed) {
		subscribers, err = m.startGroup(stream, members)
	}
	if err != nil {
		return nil, fmt.Errorf("stream %q: %w", stream.Key, err)
	}
	for _, member := range members {
		m.forgetDurable(stream.Key, member.ID)
		if member.Durable {
			m.rememberDurable(stream.Key, member)
		}
	}
	return subscribers, nil
}

// joinAfterDrain returns subscribers that get ErrStopped from their first Next. The caller holds the lock.
func (m *Manager) joinAfterDrain(stream Stream, members []subscriber.Member) ([]*subscriber.Subscriber, error) {
	log := m.options.Logger.With("stream", stream.Key)
	late := subscriber.NewSet(subscriber.SetOptions{Logger: log})
	subscribers, err := late.Join(members)
	if err != nil {
		return nil, fmt.Errorf("stream %q: %w", stream.Key, err)
	}
	log.Warn("a subscription after Drain gets no messages", "subscriber", members[0].ID)
	late.Close(fmt.Errorf("stream %q: it is too late to subscribe after Drain: %w", stream.Key, ErrStopped))
	return subscribers, nil
}

// joinRunning returns subscriber.ErrSetClosed if the key has no group that can be joined. The caller holds the lock.
func (m *Manager) joinRunning(stream Stream, members []subscriber.Member) ([]*subscriber.Subscriber, error) {
	g := m.joinable(stream.Key)
	if g == nil {
		return nil, subscriber.ErrSetClosed
	}
	if stream.Settings != "" && g.stream.Settings != "" && stream.Settings != g.stream.Settings {
		return nil, ErrSettingsMismatch
	}
	return g.subscribers.Join(members)
}

// joinable returns the key's group, unless there is none or it is ending. The caller holds the lock.
func (m *Manager) joinable(key string) *group {
	if g := m.byKey[key]; g != nil && g.subscribers.IsOpen() {
		return g
	}
	return nil
}

// startGroup starts a stream with its first subscribers. The key's other durable members are vacant in it, so that it
// commits nothing that they miss. The caller holds the lock.
func (m *Manager) startGroup(stream Stream, members []subscriber.Member) ([]*subscriber.Subscriber, error) {
	g := newGroup(stream, &m.options, slices.Collect(maps.Values(m.durable[stream.Key])))
	subscribers, err := g.subscribers.Join(members)
	if err != nil {
		g.closeShares()
		return nil, err
	}
	g.predecessors = withKey(m.running, stream.Key)
	m.byKey[stream.Key] = g
	m.running = append(slices.Clone(m.running), g)
	go g.run(func() { m.forgetGroup(g) })
	return subscribers, nil
}

func withKey(groups []*group, key string) []*group {
	return slices.DeleteFunc(slices.Clone(groups), func(g *group) bool { return g.stream.Key != key })
}

func (m *Manager) forgetGroup(g *group) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.byKey[g.stream.Key] == g {
		delete(m.byKey, g.stream.Key)
	}
	m.running = slices.DeleteFunc(slices.Clone(m.running), func(other *group) bool { return other == g })
}

func (m *Manager) rememberDurable(key string, member subscriber.Member) {
	if m.durable[key] == nil {
		m.durable[key] = map[string]subscriber.Member{}
	}
	m.durable[key][member.ID] = member
}

func (m *Manager) forgetDurable(key, id string) {
	delete(m.durable[key], id)
	if len(m.durable[key]) == 0 {
		delete(m.durable, key)
	}
}

// Remove takes a member out of a stream for good, so that messages no longer wait for it. If its subscriber is present,
// it is aborted. An unknown key or ID is ignored.
func (m *Manager) Remove(key, id string) { m.remove(key, subscriber.Removal{ID: id}) }

// Excuse is Remove for a member whose work is no longer wanted. The messages that it has not passed count as acked, so
// that the others are not given them again.
func (m *Manager) Excuse(key, id string) {
	m.remove(key, subscriber.Removal{ID: id, AckUnpassed: true})
}

func (m *Manager) remove(key string, removal subscriber.Removal) {
	var present *subscriber.Subscriber
	m.mu.Lock()
	m.forgetDurable(key, removal.ID)
	if g := m.byKey[key]; g != nil {
		present = g.subscribers.Remove(removal)
	}
	m.mu.Unlock()
	if present != nil {
		present.Abort() // outside the lock: this can wait for the group to end, which takes the lock in forgetGroup
	}
}

// Reroute changes a member's route from the next message on, with no gap. An unknown key or ID is ignored.
func (m *Manager) Reroute(key, id string, to route.Route) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if member, durable := m.durable[key][id]; durable {
		member.Route, member.Forwarded = to, false
		m.rememberDurable(key, member)
	}
	if g := m.byKey[key]; g != nil {
		g.subscribers.Reroute(id, to)
	}
}

// Confirm reports that what the seqs stand for is durably stored. They may belong to any streams. Unknown, repeated
// and stale ones are ignored. It does not block.
func (m *Manager) Confirm(seqs ...subscriber.Seq) {
	for _, g := range m.groups() {
		g.subscribers.Confirm(seqs)
	}
}

// Fail reports that what the seqs stand for will not be stored, without waiting for the ack timeout to find out. The
// subscribers that bound them get subscriber.ErrNotStored, and the messages are redelivered.
func (m *Manager) Fail(seqs ...subscriber.Seq) {
	for _, g := range m.groups() {
		g.subscribers.Fail(seqs)
	}
}

// groups returns the running groups. The slice is never changed, so it can be read without the lock.
func (m *Manager) groups() []*group {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.running
}

// Flush waits until a stream's subscribers have passed, or failed, every message that had been polled when it was
// called. It does not wait for confirmations, and polling goes on. On the fast path, where a source counts a message as
// dealt with once it is polled, this tells when the subscribers have caught up too.
//
// It returns an error if ctx ends first, or the stream has failed. An unknown key is ignored.
func (m *Manager) Flush(ctx context.Context, key string) error {
	return eachGroup(withKey(m.groups(), key), func(g *group) error { return g.waitUntilPassed(ctx) })
}

// WaitUntilClosed waits for the sources of a stream that has lost its last subscriber, or has failed, to be closed. It
// does not wait for one that still has subscribers. It returns an error only if ctx ends first.
func (m *Manager) WaitUntilClosed(ctx context.Context, key string) error {
	return eachGroup(withKey(m.groups(), key), func(g *group) error {
		if g.subscribers.IsOpen() || waitForAll(ctx, g.done) {
			return nil
		}
		return ctx.Err()
	})
}

// Drain stops the polling of every stream for good, and waits until each message already polled has been finished,
// confirmed and advanced. Subscribers must keep pulling meanwhile. It returns an error if ctx ends first, or if a
// stream that has given messages fails during the call. Follow it with Stop, for a shutdown that causes no
// redeliveries, except of messages that were still waiting for a stream's Expand and so reached nobody. Whoever
// subscribes after it gets [ErrStopped] from Next.
func (m *Manager) Drain(ctx context.Context) error {
	m.mu.Lock()
	m.draining = true
	groups := m.running
	m.mu.Unlock()

	// A group that failed before this call is no failure of Drain. It has told its subscribers, and is only closing its
	// source.
	groups = slices.DeleteFunc(slices.Clone(groups), func(g *group) bool { return g.err() != nil })
	for _, g := range groups {
		g.stopPolling()
	}
	return eachGroup(groups, func(g *group) error { return g.waitUntilDrained(ctx) })
}

// Stop ends every stream. Each advances what is already settled, wakes its subscribers with [ErrStopped], and closes
// its source. Other messages are left for the broker to deliver again, and later confirmations are ignored.
//
// Stop returns an error only if it gave up waiting, at the end of ctx or of the stop timeout. It may be called again.
func (m *Manager) Stop(ctx context.Context) error {
	m.mu.Lock()
	m.stopped = true
	clear(m.byKey)
	groups := m.running
	m.mu.Unlock()

	for _, g := range groups {
		g.stopped.Store(true)
		g.subscribers.Freeze()
		g.beginEnding()
	}
	ctx, cancel := context.WithTimeout(ctx, m.options.StopTimeout)
	defer cancel()
	return eachGroup(groups, func(g *group) error { return g.waitUntilEnded(ctx) })
}

func eachGroup(groups []*group, do func(*group) error) error {
	var errs []error
	for _, g := range groups {
		if err := do(g); err != nil {
			errs = append(errs, fmt.Errorf("stream %q: %w", g.stream.Key, err))
		}
	}
	return errors.Join(errs...)
}
