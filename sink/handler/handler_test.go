package handler_test

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/storetest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/handler"
)

const childStore, childDoomed = "HANDLER_TEST_STORE", "HANDLER_TEST_DOOMED"

func TestMain(m *testing.M) {
	if location := os.Getenv(childStore); location != "" {
		check(runBank(storetest.At(location)))
		return
	}
	goleak.VerifyTestMain(pgtest.Main(m))
}

func onEachStore(t *testing.T, test func(*testing.T, stores.Location)) {
	t.Helper()
	t.Run("sqlite", func(t *testing.T) {
		t.Parallel()
		test(t, storetest.At(filepath.Join(t.TempDir(), "t.db")))
	})
	t.Run("postgres", func(t *testing.T) {
		t.Parallel()
		test(t, storetest.At(pgtest.Database(t)))
	})
}

type payment struct{ Account, Amount int }

// bank opens a store with a table of balances, and stores an event for each payment.
func bank(t *testing.T, location stores.Location, payments ...payment) persist.Store {
	t.Helper()
	store, err := location.Open(t.Context())
	must(t, err)
	t.Cleanup(func() { must(t, store.Close()) })
	inTx(t, store, func(tx persist.Tx) error {
		_, err := tx.ExecContext(t.Context(),
			`CREATE TABLE IF NOT EXISTS balances (account bigint PRIMARY KEY, total bigint CHECK (total >= 0))`)
		return err
	})
	events := make([]persist.Event, len(payments))
	for i, p := range payments {
		events[i] = persist.Event{
			ID: persist.EventID("s", fmt.Sprint(i), "paid", 0), Trigger: "paid", Time: time.Now(),
			Data: fmt.Appendf(nil, `{"account":%d,"amount":%d}`, p.Account, p.Amount),
		}
	}
	must(t, store.Append(t.Context(), persist.Batch{Events: events}))
	return store
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func inTx(t *testing.T, store persist.Store, work func(persist.Tx) error) {
	t.Helper()
	claim := persist.Claim{Reader: "test"}
	must(t, store.Handle(t.Context(), claim, func(tx persist.Tx, _ []bool) error { return work(tx) }))
}

func TestTheTransactionStatesItsIsolationLevel(t *testing.T) {
	t.Parallel()
	url := pgtest.Database(t)
	pgtest.Exec(t, url, `DO $$ BEGIN
		EXECUTE format('ALTER DATABASE %I SET default_transaction_isolation = serializable', current_database()); END $$`)
	var level string
	store := bank(t, storetest.At(url))
	s := handler.ExactlyOnce(store, func(ctx context.Context, tx persist.Tx, _ persist.Event) error {
		return tx.QueryRowContext(ctx, "SELECT current_setting('transaction_isolation')").Scan(&level)
	})
	must(t, s.Deliver(t.Context(), &sink.Batch{Sink: "test", Events: []persist.Event{{Cursor: 1}}}))
	if level != "read committed" {
		t.Errorf("the level is %q", level)
	}
}

func wantBalances(t *testing.T, store persist.Store, want ...int) {
	t.Helper()
	var got []int
	inTx(t, store, func(tx persist.Tx) error {
		return tx.QueryContext(t.Context(), func(row persist.Row) error {
			got = append(got, 0)
			return row.Scan(&got[len(got)-1])
		}, `SELECT total FROM balances ORDER BY account`)
	})
	if !slices.Equal(got, want) {
		t.Fatalf("the balances are %v, want %v", got, want)
	}
}

func pay(ctx context.Context, tx persist.Tx, event persist.Event) error {
	var p payment
	if err := json.Unmarshal(event.Data, &p); err != nil {
		return err
	}
	_, err := tx.ExecContext(ctx, `INSERT INTO balances VALUES ($1, 0) ON CONFLICT DO NOTHING`, p.Account)
	if err == nil {
		_, err = tx.ExecContext(ctx, `UPDATE balances SET total = total + $2 WHERE account = $1`, p.Account, p.Amount)
	}
	return err
}

func drain(ctx context.Context, store persist.Store, target sink.Target) error {
	target.Triggers, target.Backoff = []string{"paid"}, time.Millisecond
	dispatcher, err := sink.NewDispatcher(ctx, sink.Config{
		Store: store, Targets: map[string]sink.Target{"bank": target}, Logger: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		return err
	}
	return dispatcher.Drain(ctx)
}

// runBank is the process that gets killed. It prints a line for each call of its handler.
func runBank(location stores.Location) error {
	ctx := context.Background()
	store, err := location.Open(ctx)
	if err != nil {
		return err
	}
	var calls atomic.Int64
	paying := handler.ExactlyOnce(store, func(ctx context.Context, tx persist.Tx, event persist.Event) error {
		if os.Getenv(childDoomed) != "" && calls.Add(1) > 40 {
			time.Sleep(time.Minute) // however late its kill comes, there is work left
		}
		defer fmt.Println()
		return pay(ctx, tx, event)
	})
	return errors.Join(drain(ctx, store, sink.Target{Sink: paying, Tuning: sink.Tuning{BatchSize: 3, Concurrency: 2}}),
		store.Close())
}

func TestBalancesAreExactAfterManyKills(t *testing.T) {
	onEachStore(t, func(t *testing.T, location stores.Location) {
		t.Helper()
		random := rand.New(rand.NewPCG(1, 2))
		payments, want := make([]payment, 900), make([]int, 5)
		for i := range payments {
			payments[i] = payment{random.IntN(len(want)), 1 + random.IntN(1000)}
			want[payments[i].Account] += payments[i].Amount
		}
		must(t, bank(t, location, payments...).Close())

		self, err := os.Executable()
		must(t, err)
		start := func(doomed string) (*exec.Cmd, *bufio.Scanner) {
			child := exec.CommandContext(t.Context(), self)
			child.Env = append(os.Environ(), childStore+"="+location.Address, childDoomed+"="+doomed,
				"GORACE=atexit_sleep_ms=0")
			child.Stderr = t.Output()
			calls, err := child.StdoutPipe()
			must(t, errors.Join(err, child.Start()))
			return child, bufio.NewScanner(calls)
		}
		for range 20 {
			child, calls := start("yes")
			for n := 1 + random.IntN(20); n > 0 && calls.Scan(); {
				n--
			}
			must(t, child.Process.Kill())
			err := child.Wait()
			if child.ProcessState.ExitCode() != -1 {
				t.Fatalf("the process ended by itself, with %v", err)
			}
		}
		last, _ := start("")
		must(t, last.Wait())
		wantBalances(t, bank(t, location), want...)
	})
}

func TestTwoDispatchersHandleEachEventOnce(t *testing.T) {
	onEachStore(t, func(t *testing.T, location stores.Location) {
		t.Helper()
		store := bank(t, location, slices.Repeat([]payment{{0, 1}}, 200)...)
		results := make(chan error)
		for _, size := range []int{3, 7} {
			target := sink.Target{Sink: handler.ExactlyOnce(store, pay), Tuning: sink.Tuning{BatchSize: size}}
			go func() { results <- drain(t.Context(), store, target) }()
		}
		must(t, errors.Join(<-results, <-results))
		wantBalances(t, store, 200)
	})
}

func retryAll(t *testing.T, store persist.Store, want int) {
	t.Helper()
	letters, err := store.DeadLetters(t.Context(), persist.Query{Sink: "bank"})
	must(t, err)
	if len(letters) != want {
		t.Fatalf("the dead letters are %+v, want %d", letters, want)
	}
	for _, letter := range letters {
		_, err := store.RequestRetry(t.Context(), []persist.ID{letter.ID})
		must(t, err)
	}
}

func TestPoisonBecomesADeadLetterAndItsRetryCountsOnce(t *testing.T) {
	onEachStore(t, func(t *testing.T, location stores.Location) {
		t.Helper()
		store := bank(t, location, payment{0, 5}, payment{0, -7}, payment{0, 4})
		target := sink.Target{Sink: handler.ExactlyOnce(store, pay)}
		must(t, drain(t.Context(), store, target))
		wantBalances(t, store, 9)
		for _, letters := range []int{1, 0} {
			retryAll(t, store, letters)
			must(t, drain(t.Context(), store, target))
			wantBalances(t, store, 2)
		}
	})
}

// A cursorlessStore never saves a cursor apart from a claim, like a process that is killed before it can.
type cursorlessStore struct{ persist.Store }

func (cursorlessStore) SaveCursor(context.Context, string, persist.Cursor) error { return nil }

func TestRetryOfAnEventThatTheCursorHasNotPassedCountsOnce(t *testing.T) {
	onEachStore(t, func(t *testing.T, location stores.Location) {
		t.Helper()
		store := bank(t, location, payment{0, 5})
		broken := handler.ExactlyOnce(store, func(context.Context, persist.Tx, persist.Event) error {
			return errors.New("broken")
		})
		must(t, drain(t.Context(), cursorlessStore{store}, sink.Target{Sink: broken}))
		retryAll(t, store, 1)
		must(t, drain(t.Context(), store, sink.Target{Sink: handler.ExactlyOnce(store, pay)}))
		wantBalances(t, store, 5)
		retryAll(t, store, 0)
	})
}

func TestStoreOutageUsesUpNoAttempts(t *testing.T) {
	t.Parallel()
	server := pgtest.Private(t)
	store := bank(t, storetest.At(server.URL()), payment{0, 5})
	calls := 0
	interrupted := handler.ExactlyOnce(store, func(ctx context.Context, tx persist.Tx, event persist.Event) error {
		calls++
		if calls <= 2 {
			if err := errors.Join(server.Crash(), server.Restart()); err != nil {
				t.Error(err)
			}
		}
		return pay(ctx, tx, event)
	})
	must(t, drain(t.Context(), store, sink.Target{Sink: interrupted, Attempts: 1, Tuning: sink.Tuning{Timeout: -1}}))
	wantBalances(t, store, 5)
}

func TestAtLeastOnceRetriesAndAtMostOnceDoesNot(t *testing.T) {
	onEachStore(t, func(t *testing.T, location stores.Location) {
		t.Helper()
		store := bank(t, location, payment{0, 1}, payment{0, 2})
		var calls []persist.Cursor
		var answers []error
		handle := func(_ context.Context, event persist.Event) (err error) {
			calls = append(calls, event.Cursor)
			if len(answers) > 0 {
				err, answers = answers[0], answers[1:]
			}
			return err
		}
		run := func(s sink.Sink, want ...persist.Cursor) {
			t.Helper()
			calls = nil
			must(t, drain(t.Context(), store, sink.Target{Sink: s, Attempts: 2, Tuning: sink.Tuning{BatchSize: 2}}))
			if !slices.Equal(calls, want) {
				t.Fatalf("handled %v, want %v", calls, want)
			}
		}

		errFailed := errors.New("failed")
		answers = []error{nil, handler.Unavailable(errFailed), handler.Unavailable(errFailed), errFailed}
		run(handler.AtLeastOnce(handle), 1, 2, 2, 2, 2)
		retryAll(t, store, 0)

		must(t, store.DeleteCursor(t.Context(), "bank"))
		answers = []error{errFailed}
		run(handler.AtMostOnce(store, handle), 1, 2)
		retryAll(t, store, 1)
		run(handler.AtMostOnce(store, handle), 0)
	})
}

func TestAtMostOnceRecordsAnEventBeforeHandlingIt(t *testing.T) {
	onEachStore(t, func(t *testing.T, location stores.Location) {
		t.Helper()
		store := bank(t, location, payment{0, 1})
		events, err := store.Events(t.Context(), persist.Query{})
		must(t, err)
		calls := 0
		var once sink.Sink
		once = handler.AtMostOnce(store, func(ctx context.Context, _ persist.Event) error {
			calls++
			if calls > 1 {
				return nil
			}
			return once.Deliver(ctx, &sink.Batch{Sink: "bank", Events: events}) // as after a crash in this call
		})
		must(t, once.Deliver(t.Context(), &sink.Batch{Sink: "bank", Events: events}))
		if calls != 1 {
			t.Errorf("handled %d times", calls)
		}
	})
}

func TestAtMostOnceLeavesADeadLetterWhereAnotherTryWouldBeMade(t *testing.T) {
	errFailed := errors.New("failed")
	for name, c := range map[string]struct {
		policy sink.Policy
		err    error
	}{"the policy to retry": {sink.Retry, errFailed}, "a suspect in a batch": {sink.DeadLetter, sink.Suspect(errFailed)}} {
		t.Run(name, func(t *testing.T) {
			store := bank(t, storetest.At(filepath.Join(t.TempDir(), "t.db")), payment{0, 1}, payment{0, 2})
			once := handler.AtMostOnce(store, func(context.Context, persist.Event) error { return c.err })
			must(t, drain(t.Context(), store, sink.Target{Sink: once, OnError: c.policy, Tuning: sink.Tuning{BatchSize: 2}}))
			retryAll(t, store, 2)
		})
	}
}
