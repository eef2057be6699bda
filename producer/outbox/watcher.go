package outbox

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/conn/pgpool"
	"github.com/triggerd/triggerd/internal/conn/pgurl"
	"github.com/triggerd/triggerd/internal/retry"
)

const (
	retryPause = 500 * time.Millisecond
	// listenCheck is how long a connection listens in silence before it is checked.
	listenCheck = 30 * time.Second
)

// watchers has those of this process, by their login. Its mutex is taken before a watcher's.
var watchers = struct {
	sync.Mutex
	byLogin map[string]*watcher
}{byLogin: map[string]*watcher{}}

// A watcher serves all the sources that reach one database as one user, with two connections. One holds their reader
// locks, and the other listens for their notifications. Neither touches a table, so no source can hold up another.
//
// One connection would not do for both. A server that is blocked in sending notifications to a frozen process does not
// time its session out, and the locks would never pass on.
type watcher struct {
	client  *pgpool.Client
	alive   context.Context
	stop    context.CancelFunc
	tasks   sync.WaitGroup
	changed chan struct{} // a source has come or gone

	mu      sync.Mutex
	sources []*source     // the oldest first; replaced, and never changed in place
	timeout time.Duration // the longest of their request timeouts
}

// watch has a source's reader lock taken and its Poll woken, until it calls unwatch.
func watch(s *source) *watcher {
	watchers.Lock()
	defer watchers.Unlock()
	w, running := watchers.byLogin[s.client.Login()]
	if !running {
		w = &watcher{client: s.client, changed: make(chan struct{}, 1)}
		w.alive, w.stop = context.WithCancel(context.Background())
		watchers.byLogin[s.client.Login()] = w
	}
	w.setSources(append(slices.Clone(w.watched()), s))
	if !running {
		w.tasks.Go(func() { w.stayConnected(leading, w.holdReaderLocks) })
		w.tasks.Go(func() { w.stayConnected(listening, w.listen) })
	}
	return w
}

// unwatch gives up a source's reader lock. The last source's call ends the watcher, and waits for that.
func (w *watcher) unwatch(s *source) {
	watchers.Lock()
	rest := slices.DeleteFunc(slices.Clone(w.watched()), func(other *source) bool { return other == s })
	if len(rest) > 0 {
		w.setSources(rest)
		watchers.Unlock()
		return
	}
	if watchers.byLogin[w.client.Login()] == w {
		delete(watchers.byLogin, w.client.Login())
	}
	watchers.Unlock()
	w.stop()
	w.tasks.Wait()
}

func (w *watcher) setSources(sources []*source) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.sources, w.timeout = sources, 0
	for _, s := range sources {
		w.timeout = max(w.timeout, s.config.RequestTimeout)
	}
	chans.Signal(w.changed)
}

// watched is never empty once the watcher runs.
func (w *watcher) watched() []*source {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.sources
}

func (w *watcher) bounded() (context.Context, context.CancelFunc) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return context.WithTimeout(w.alive, w.timeout)
}

// stayConnected runs a task on a connection of its own, and on a new one whenever it fails, until the watcher ends.
func (w *watcher) stayConnected(a activity, task func(conn *pgx.Conn, pooled bool) error) {
	for {
		err := w.runConnected(task)
		for _, s := range w.watched() {
			s.report(a, s.describe("watching", err))
		}
		if retry.Sleep(w.alive, retryPause) != nil {
			return
		}
	}
}

func (w *watcher) runConnected(task func(conn *pgx.Conn, pooled bool) error) error {
	ctx, cancel := w.bounded()
	defer cancel()
	conn, err := w.client.Connect(ctx)
	if err != nil {
		return err
	}
	defer hangUp(conn)
	pooled, err := pgurl.Pooled(ctx, conn.PgConn())
	if err != nil {
		return err
	}
	return task(conn, pooled)
}

func hangUp(conn *pgx.Conn) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx) // The socket is closed either way.
}

// execute uses the simple protocol, which leaves no portal open, and so no snapshot.
func (w *watcher) execute(conn *pgx.Conn, statements string) ([]*pgconn.Result, error) {
	ctx, cancel := w.bounded()
	defer cancel()
	results, err := conn.PgConn().Exec(ctx, statements).ReadAll()
	if err == nil && pgurl.ReadOnly(conn.PgConn()) {
		return nil, pgurl.ErrReadOnly
	}
	return results, err
}

// listen wakes a source's Poll when its table's trigger announces rows. Behind a pooler it does nothing: LISTEN would
// stay in a session that is lent to the application, which would get the notifications.
func (w *watcher) listen(conn *pgx.Conn, pooled bool) error {
	if pooled {
		hangUp(conn)
		<-w.alive.Done()
		return nil
	}
	for {
		if _, err := w.execute(conn, "BEGIN ISOLATION LEVEL READ COMMITTED; LISTEN "+channel+"; COMMIT"); err != nil {
			return err
		}
		for _, s := range w.watched() {
			s.report(listening, nil)
			s.wakePoll() // for whatever was announced before
		}
		if err := w.relayNotifications(conn); !pgconn.Timeout(err) {
			return err
		}
	}
}

func (w *watcher) relayNotifications(conn *pgx.Conn) error {
	ctx, cancel := context.WithTimeout(w.alive, listenCheck)
	defer cancel()
	for {
		notification, err := conn.WaitForNotification(ctx)
		if err != nil {
			return err
		}
		for _, s := range w.watched() {
			if notification.Payload == s.name[1] {
				s.wakePoll()
			}
		}
	}
}
