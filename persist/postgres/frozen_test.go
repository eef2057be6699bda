package postgres

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/internal/sqlstore/storebench"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/testserver"
	"github.com/triggerd/triggerd/persist"
)

// A steppingRelay passes on what a client sends a few bytes at a time, and stops before each step. To the server, that
// is a client which has frozen there.
type steppingRelay struct {
	url string
	// stepping is nil while the relay only forwards.
	stepping atomic.Pointer[stepping]
	// answered counts the bytes that the server has sent since the client last did.
	answered atomic.Int64
}

type stepping struct {
	bytes int
	// stop is called with the client frozen. newMessage is set at the start of each of its writes.
	stop func(newMessage bool)
}

func startSteppingRelay(t *testing.T, serverURL string) *steppingRelay {
	t.Helper()
	address, err := url.Parse(serverURL)
	must(t, err)
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	r := &steppingRelay{url: pgtest.At(t, serverURL, listener.Addr().String())}
	var pipes sync.WaitGroup
	t.Cleanup(func() {
		_ = listener.Close()
		pipes.Wait()
	})
	pipes.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := new(net.Dialer).DialContext(t.Context(), "tcp", address.Host)
			if err != nil {
				_ = client.Close()
				continue
			}
			pipes.Go(func() { pipe(server, client, func(data []byte) { r.send(server, data) }) })
			pipes.Go(func() {
				pipe(client, server, func(data []byte) {
					r.answered.Add(int64(len(data)))
					_, _ = client.Write(data)
				})
			})
		}
	})
	return r
}

func pipe(to, from net.Conn, forward func([]byte)) {
	defer to.Close() //nolint:errcheck // the other pipe may have closed it
	for buffer := make([]byte, 256<<10); ; {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		forward(buffer[:n])
	}
}

func (r *steppingRelay) send(server net.Conn, data []byte) {
	for first := true; len(data) > 0; first = false {
		size := len(data)
		if s := r.stepping.Load(); s != nil {
			s.stop(first)
			size = min(size, s.bytes)
		}
		r.answered.Store(0)
		_, _ = server.Write(data[:size]) // the other pipe notices a failure
		data = data[size:]
	}
}

// A frozenLab has one node behind a stepping relay, and another that must not be held up.
type frozenLab struct {
	*testing.T
	relay         *steppingRelay
	frozen, other *Store
	watch         *pgx.Conn
	appended      int // the other node's events
}

// newFrozenLab takes the URL of the database, and the one by which the frozen node reaches it.
func newFrozenLab(t *testing.T, direct, indirect string) *frozenLab {
	t.Helper()
	l := &frozenLab{T: t, other: open(t, direct, Options{}), watch: connect(t, direct)}
	l.relay = startSteppingRelay(t, indirect)
	l.frozen = open(t, l.relay.url, Options{stallLimit: time.Hour})
	return l
}

// holdsLocks reports whether a session that waits for its client has locked or changed a row. Either gives it an ID.
func (l *frozenLab) holdsLocks() (holds bool) {
	err := l.watch.QueryRow(l.Context(), `SELECT EXISTS (SELECT FROM pg_stat_activity
		WHERE datname = current_database() AND backend_xid IS NOT NULL AND wait_event = 'ClientRead')`).Scan(&holds)
	if err != nil {
		l.Error(err)
	}
	return holds
}

// stepThrough freezes a write after every few bytes. It must hold no lock there, and the other node must get on.
func (l *frozenLab) stepThrough(name string, bytes int, write func(context.Context) error) {
	l.Helper()
	var mu sync.Mutex // The relay calls stop on a goroutine of its own.
	var stops, locked int
	mu.Lock()
	l.relay.stepping.Store(&stepping{bytes, func(newMessage bool) {
		mu.Lock()
		defer mu.Unlock()
		stops++
		if l.holdsLocks() {
			locked++
		} else if newMessage {
			l.appended++
			if err := l.other.Append(l.Context(), batchOf(1_000_000+l.appended, 1)); err != nil {
				l.Error(err)
			}
		}
	}})
	mu.Unlock()
	err := write(l.Context())
	l.relay.stepping.Store(nil)
	mu.Lock()
	defer mu.Unlock()
	must(l, err)
	if stops < 2 || locked > 0 {
		l.Errorf("%s held a lock at %d of %d stops", name, locked, stops)
	}
	// The server sends nothing before the commit unless its buffer of 8 kB fills. If it did, it could wait for the client.
	if answered := l.relay.answered.Load(); answered > 4096 {
		l.Errorf("the answer to the last message of %s has %d bytes", name, answered)
	}
}

// everyKindOfRow has rows for some triggers. Each round after the first deletes those of the one before.
func everyKindOfRow(triggers, round int) persist.Batch {
	batch := batchOf(round*triggers, triggers)
	for n := range triggers {
		trigger, message := fmt.Sprint("t", n), fmt.Sprint("0/", round)
		batch.DeadLetters = append(batch.DeadLetters, persist.DeadLetter{
			ID: persist.DeadLetterID("s", message, trigger, ""), Trigger: trigger, MessageID: message, Parent: []byte("whole"),
		})
		batch.Parked = append(batch.Parked, persist.Parked{ID: persist.ParkedID("s", message, trigger), Trigger: trigger})
		batch.States = append(batch.States,
			persist.StateSegment{Trigger: trigger, Number: int64(round + 1), Data: []byte("x"), DropBefore: int64(round)})
		if round > 0 {
			batch.Resolved = append(batch.Resolved, persist.DeadLetterID("s", fmt.Sprint("0/", round-1), trigger, ""))
			batch.Unparked = append(batch.Unparked, persist.Unpark{Trigger: trigger, Through: 1 << 60})
		}
	}
	return batch
}

func (l *frozenLab) stepThroughEveryWrite() {
	store := l.frozen.db.Fenced(func(script *sqlstore.Script) error {
		script.Require(errors.New("fenced"), `SELECT FROM triggerd_purged FOR SHARE`)
		return nil
	})
	const triggers = 1000
	must(l, store.Append(l.Context(), everyKindOfRow(triggers, 0)))
	large := everyKindOfRow(triggers, 1)
	large.Events = storebench.Events(triggers, 10*triggers)
	letter := []persist.ID{large.DeadLetters[0].ID}
	l.stepThrough("an append", 1, func(ctx context.Context) error { return store.Append(ctx, batchOf(500_000, 1)) })
	l.stepThrough("a large append", 10_007, func(ctx context.Context) error { return store.Append(ctx, large) })
	if parked, err := store.CountParked(l.Context()); err != nil || len(parked) != triggers || parked["t7"] != 1 {
		l.Errorf("%d triggers have parked messages, and one has %d: %v", len(parked), parked["t7"], err)
	}

	for _, write := range []struct {
		name string
		run  func(context.Context) error
	}{
		{"an append of a copy", func(ctx context.Context) error { return store.Append(ctx, batchOf(500_000, 2)) }},
		{"SaveCursor", func(ctx context.Context) error { return store.SaveCursor(ctx, "out", 5) }},
		{"SaveCheckpoint", func(ctx context.Context) error { return store.SaveCheckpoint(ctx, "file", []byte("1")) }},
		{"PutSetting", func(ctx context.Context) error { return failure(store.PutSetting(ctx, "kind", "name", nil)) }},
		{"RequestRetry", func(ctx context.Context) error { return failure(store.RequestRetry(ctx, letter)) }},
		{"DropDeadLetters", func(ctx context.Context) error { return failure(store.DropDeadLetters(ctx, letter)) }},
		{"Prune", func(ctx context.Context) error { return failure(store.Prune(ctx, time.Now().Add(time.Hour), 5)) }},
		{"DeleteCursor", func(ctx context.Context) error { return store.DeleteCursor(ctx, "out") }},
	} {
		l.stepThrough(write.name, 5, write.run) // No message is shorter, so this stops within each.
	}
	if oldest, err := store.Events(l.Context(), persist.Query{Limit: 1}); err != nil || oldest[0].Cursor != 6 {
		l.Errorf("after pruning, the oldest events are %v: %v", oldest, err)
	}
}

func failure[T any](_ T, err error) error { return err }

func TestAWriteThatFreezesAtAnyByteHoldsNoLock(t *testing.T) {
	t.Parallel()
	url := pgtest.Database(t)
	l := newFrozenLab(t, url, url)
	l.stepThroughEveryWrite()

	held := holdAppend(t, l.frozen, url, batchOf(600_000, 1))
	awaitSession(t, l.watch, "backend_xid IS NOT NULL AND wait_event = 'ClientRead'")
	if !l.holdsLocks() {
		t.Error("a lock that is held goes unnoticed")
	}
	execute(t, held, "ROLLBACK")
}

func TestRealAWriteThatFreezesBehindPgBouncerHoldsNoLock(t *testing.T) {
	t.Parallel()
	testserver.RequireReal(t)
	url := pgtest.Database(t)
	newFrozenLab(t, url, pgtest.Pool(t, url).URL).stepThroughEveryWrite()
}

func TestAHookHoldsUpNoOtherAppendAndCursorsStayInOrder(t *testing.T) {
	url := pgtest.Database(t)
	other := open(t, url, Options{})
	pgtest.Exec(t, url, "CREATE TABLE jobs (id bytea)")
	var calls int
	store := openPool(t, hostPool(t, url, pgx.QueryExecModeCacheStatement),
		func(ctx context.Context, tx pgx.Tx, events []persist.Event) error {
			calls++
			for _, event := range events {
				if _, err := tx.Exec(ctx, "INSERT INTO jobs VALUES ($1)", event.ID[:]); err != nil {
					return err
				}
			}
			// The other node stores an event of its own, and one of these. The second time, the hook takes that for a fault.
			err := other.Append(ctx, persist.Batch{Events: append(storebench.Events(10+calls, 1), events[0])})
			if calls == 2 {
				return errors.Join(err, persist.ErrRefused)
			}
			return err
		})
	batch := batchOf(0, 2)
	must(t, store.Append(t.Context(), batch))
	if jobs := pgtest.Value[int](t, url, "SELECT count(*) FROM jobs"); jobs != 0 || calls != 2 {
		t.Errorf("%d calls have left %d jobs for events that another node stored", calls, jobs)
	}
	if batch.Events[0].Cursor != 0 || batch.Events[1].Cursor != 0 {
		t.Error("copies have cursors")
	}
	expectEvents(t, store, 0, 4)
}

func TestAFrozenHandlerHoldsUpNoAppend(t *testing.T) {
	url := pgtest.Database(t)
	store := open(t, url, Options{stallLimit: time.Hour})
	letter := persist.DeadLetter{ID: persist.DeadLetterID("s", "1", "t", "out"), Sink: "out", Retry: true}
	must(t, store.Append(t.Context(), persist.Batch{DeadLetters: []persist.DeadLetter{letter}}))
	dropped := make(chan error, 1)
	claim := persist.Claim{Reader: "out", Events: []persist.ClaimedEvent{{DeadLetter: letter.ID}}}
	must(t, store.Handle(t.Context(), claim, func(persist.Tx, []bool) error {
		// An operator drops the letter that is being retried, and has to wait for the handler.
		go func() { dropped <- failure(store.DropDeadLetters(t.Context(), []persist.ID{letter.ID})) }()
		awaitSession(t, connect(t, url), "wait_event_type = 'Lock'")
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		return errors.Join(store.Append(ctx, everyKindOfRow(1, 0)), store.SaveCursor(ctx, "another", 1))
	}))
	must(t, <-dropped)
}
