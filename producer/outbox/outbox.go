// Package outbox reads a PostgreSQL table into which an application inserts events within its own transactions, and
// helps the application to do so; see [Table]. It needs PostgreSQL 14 or later.
//
// There is no cursor to outrun a late commit or to break in a restore: a row waits in the table until it is settled,
// and is then deleted. Sources that share a table take turns, so one reads at a time, in order of id. A row that fails
// rests and is read again, and the later rows of its key wait for it. A row that cannot be read or deleted is set
// aside, so that the rest go on.
//
// The sources of a process share their connections, with one another and with sink/postgres; see [Config.URL].
package outbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/conn/pgpool"
	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/internal/findings/idreuse"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/internal/catchup"
)

// Opener returns an opener whose sources implement [producer.Producer], [producer.BacklogReporter] and
// [producer.Diagnoser]. It fails if the configuration is invalid, the server does not accept it, or the table cannot be
// read and deleted from.
func Opener(config Config) producer.Opener {
	return func(ctx context.Context) (producer.Source, error) {
		s, err := open(ctx, config)
		if err != nil {
			return nil, fmt.Errorf("outbox: %w", err)
		}
		return s, nil
	}
}

// A source reads within Poll. Its goroutine retries what has failed, and its watcher keeps its reader lock and listens
// for notifications.
type source struct {
	config Config
	client *pgpool.Client
	// name is the table's, with its schema however it was configured.
	name   pgx.Identifier
	window *window
	goals  catchup.Tracker[int64]
	wake   chan struct{} // tells Poll that there may be something to read
	limit  int           // of Poll's next read
	// zoneGiven is set if the URL has a time zone, which is then that of a created_at with none.
	zoneGiven bool

	watcher    *watcher
	lockKey    lockKey
	standingBy bool // as was last logged

	aside        aside
	asideChanged atomic.Bool // since it was last reported
	findings     findings.List
	uuids        idreuse.Detector
	inspected    atomic.Pointer[time.Time] // when inspect last found no error
	// idsReused is set when a row was not found. It may have left its id to another, which has been passed over.
	idsReused atomic.Bool
	// rowsSuspected leaves deleting to the background, since finding the rows that are at fault can take long.
	rowsSuspected atomic.Bool

	turnEnds atomic.Pointer[time.Time]
	alive    context.Context
	stop     context.CancelFunc
	tasks    sync.WaitGroup
	deleting sync.Mutex

	mu       sync.Mutex
	failures [activities]error
	counted  count
}

var _ interface {
	producer.Producer
	producer.BacklogReporter
	producer.Diagnoser
} = (*source)(nil)

func open(ctx context.Context, config Config) (*source, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	config = config.withDefaults()
	client, err := pgpool.Open(config.URL)
	if err != nil {
		return nil, err
	}
	s := &source{config: config, client: client, window: newWindow(), wake: make(chan struct{}, 1), limit: firstBatch}
	s.findings.Logger = config.Logger
	s.zoneGiven = client.TimeZoneGiven()
	s.alive, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	if err := s.checkStatementsAndEnd(ctx); err != nil {
		s.stop()
		client.Close()
		return nil, err
	}
	s.lockKey = lockKeyOf(s.name)
	s.watcher = watch(s)
	s.tasks.Go(func() {
		for retry.Sleep(s.alive, retryPause) == nil {
			s.report(deleting, s.deleteSettled(s.alive))
			s.retryAside()
		}
	})
	return s, nil
}

// checkStatementsAndEnd tries each statement on no rows, and notes where the table ends.
func (s *source) checkStatementsAndEnd(ctx context.Context) error {
	ctx, cancel := s.bounded(ctx)
	defer cancel()
	if err := s.client.Use(ctx, func(*pgx.Conn) error { return nil }); err != nil {
		return err
	}
	s.name = make(pgx.Identifier, 2)
	err := s.scan(ctx, `SELECT nspname, relname FROM pg_catalog.pg_class c
		JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace WHERE c.oid = $1::text::regclass`,
		[]any{s.config.Table.quoted()}, &s.name[0], &s.name[1])
	if err == nil {
		_, err = s.readNext(ctx, exclusions{})
	}
	if err == nil {
		_, err = s.delete(ctx, nil)
	}
	if err == nil {
		_, err = s.measure(ctx)
	}
	return s.describe("opening", err)
}

// Backlog implements [producer.BacklogReporter] for the whole table, whoever has the reader lock.
func (s *source) Backlog(ctx context.Context) (producer.Backlog, error) {
	ctx, cancel := s.bounded(ctx)
	defer cancel()
	defer context.AfterFunc(s.alive, cancel)()
	backlog, err := s.measure(ctx)
	if err == nil && backlog.Messages != 0 {
		backlog.Messages, err = s.count(ctx)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := cmp.Or(s.describe("measuring", err), cmp.Or(s.failures[:listening]...)); err != nil {
		return producer.Backlog{Messages: -1}, fmt.Errorf("outbox: %w", err)
	}
	return backlog, nil
}

// measure gives Messages as zero or unknown. The rows of some moment are gone once none is left with so low an id.
func (s *source) measure(ctx context.Context) (producer.Backlog, error) {
	if err := s.inspect(ctx); err != nil {
		return producer.Backlog{}, err
	}
	asked := time.Now()
	var first, last *int64
	if err := s.scanWaiting(ctx, `min(id), max(id)`, &first, &last); err != nil {
		return producer.Backlog{}, err
	}
	backlog, end := producer.Backlog{Scope: producer.GroupScope}, int64(math.MinInt64)
	if last != nil {
		backlog.Messages, end = -1, *last
	}
	s.goals.Aim(asked, end)
	backlog.CaughtUpTo = s.goals.Reach(asked, func(end int64) bool { return first == nil || *first > end })
	backlog.CaughtUp = !backlog.CaughtUpTo.IsZero()
	return backlog, nil
}

// scanWaiting aggregates the rows that are not set aside.
func (s *source) scanWaiting(ctx context.Context, aggregates string, into ...any) error {
	const waiting = ` WHERE id IS NOT NULL AND id <> ALL ($1::bigint[])`
	return s.scan(ctx, `SELECT `+aggregates+` FROM `+s.name.Sanitize()+waiting, []any{s.aside.ids()}, into...)
}

// Diagnose implements [producer.Diagnoser].
func (s *source) Diagnose() producer.Diagnosis { return s.findings.Diagnose() }

// A count of a large table is reused for a while, so that counting takes a tenth of one connection's time at most.
type count struct {
	rows  int64
	until time.Time
}

func (s *source) count(ctx context.Context) (rows int64, err error) {
	const large = 10_000
	s.mu.Lock()
	last, began := s.counted, time.Now()
	s.mu.Unlock()
	if last.rows >= large && began.Before(last.until) {
		return last.rows, nil
	}
	if err := s.scanWaiting(ctx, `count(*)`, &rows); err != nil {
		return 0, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.counted = count{rows, began.Add(10 * time.Since(began))}
	return rows, nil
}

// Close implements [producer.Source]. An error means that some settled messages will be delivered again.
func (s *source) Close(ctx context.Context) error {
	err := s.deleteSettled(ctx) // while the reader lock is still ours
	s.stop()
	s.tasks.Wait()
	s.watcher.unwatch(s)
	s.reportAside()
	s.client.Close()
	if err != nil {
		return fmt.Errorf("outbox: %w", err)
	}
	return nil
}

func (s *source) bounded(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, s.config.RequestTimeout)
}

// describe says what was being done when err, which may be nil, came.
func (s *source) describe(doing string, err error) error {
	const undefinedTable, undefinedColumn = "42P01", "42703"
	if err == nil {
		return nil
	}
	hint := ""
	if cause, ok := errors.AsType[*pgconn.PgError](err); ok &&
		(cause.Code == undefinedTable || cause.Code == undefinedColumn) {
		hint = "; docs/reference/sources/outbox.md has the SQL that creates an outbox"
	}
	return fmt.Errorf("%s table %s: %w%s", doing, s.config.Table.quoted(), err, hint)
}

// An activity is something that can go wrong on its own, and is retried.
type activity int

const (
	reading activity = iota
	deleting
	leading
	listening // comes last, since polling makes up for it
	activities
)

// report records how an activity last went, for Backlog, and logs the beginning of a trouble.
func (s *source) report(a activity, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil && s.failures[a] == nil && s.alive.Err() == nil {
		s.config.Logger.Warn("a request to PostgreSQL failed and will be retried", "error", err)
	}
	s.failures[a] = err
}

func (s *source) isFailing(a activity) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failures[a] != nil
}

func (s *source) wakePoll() {
	chans.Signal(s.wake)
}
