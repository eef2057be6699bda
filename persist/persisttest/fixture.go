package persisttest

import (
	"context"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

// A fixture is a test and its store. Its methods end the test on any error.
type fixture struct {
	*testing.T
	open  AppenderOpener
	store persist.Appender
}

// as returns the store as one of its further interfaces. It skips the test if the store does not implement that.
func as[I any](f *fixture) I {
	f.Helper()
	store, ok := f.store.(I)
	if !ok {
		f.Skipf("not checked: %T is not a %s", f.store, reflect.TypeFor[I]())
	}
	return store
}

func (f *fixture) reader() persist.Reader            { return as[persist.Reader](f) }
func (f *fixture) cursors() persist.Cursors          { return as[persist.Cursors](f) }
func (f *fixture) pruner() persist.Pruner            { return as[persist.Pruner](f) }
func (f *fixture) states() persist.StateReader       { return as[persist.StateReader](f) }
func (f *fixture) feeds() persist.Feeds              { return as[persist.Feeds](f) }
func (f *fixture) parking() persist.Parking          { return as[persist.Parking](f) }
func (f *fixture) settings() persist.Settings        { return as[persist.Settings](f) }
func (f *fixture) desk() persist.DeadLetterDesk      { return as[persist.DeadLetterDesk](f) }
func (f *fixture) transactor() persist.Transactor    { return as[persist.Transactor](f) }
func (f *fixture) checkpoints() producer.Checkpoints { return as[producer.Checkpoints](f) }

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) close() {
	f.Helper()
	closer, ok := f.store.(io.Closer)
	f.store = nil
	if ok {
		f.must(closer.Close())
	}
}

func (f *fixture) reopen() {
	f.Helper()
	f.close()
	store, err := f.open(f.Context())
	f.must(err)
	f.store = store
}

// add appends events and returns them with their cursors.
func (f *fixture) add(events ...persist.Event) []persist.Event {
	f.Helper()
	f.must(f.store.Append(f.Context(), persist.Batch{Events: events}))
	return events
}

// expectNew checks that the store has none of these events, by appending them. That needs no [persist.Reader].
func (f *fixture) expectNew(why string, events ...persist.Event) {
	f.Helper()
	if slices.ContainsFunc(f.add(events...), isSkipped) {
		f.Fatalf("an event was stored although %s; a batch must be one transaction", why)
	}
}

func isSkipped(e persist.Event) bool { return e.Cursor == 0 }

// all reads every row that q selects, page by page.
func (f *fixture) all(q persist.Query) persist.Batch {
	f.Helper()
	return persist.Batch{
		Events:      readAll(f, f.reader().Events, q, func(e persist.Event) persist.Cursor { return e.Cursor }),
		DeadLetters: readAll(f, f.reader().DeadLetters, q, func(d persist.DeadLetter) persist.Cursor { return d.Cursor }),
	}
}

func readAll[R any](
	f *fixture, read func(context.Context, persist.Query) ([]R, error), q persist.Query, cursor func(R) persist.Cursor,
) (all []R) {
	f.Helper()
	for {
		page, err := read(f.Context(), q)
		f.must(err)
		if len(page) == 0 {
			return all
		}
		for _, row := range page {
			if cursor(row) <= q.After {
				f.Fatalf("cursor %d follows %d", cursor(row), q.After)
			}
			q.After = cursor(row)
		}
		all = append(all, page...)
	}
}

// expect checks that the store holds exactly these rows.
func (f *fixture) expect(want persist.Batch) {
	f.Helper()
	f.same(want, f.all(persist.Query{}))
}

// same compares bytes whole, since cmp would walk megabytes one at a time.
func (f *fixture) same(want, got persist.Batch) {
	f.Helper()
	asString := func(b []byte) string { return fmt.Sprint("nil:", b == nil, " ", string(b)) }
	if diff := cmp.Diff(want, got, cmp.Transformer("bytes", asString)); diff != "" {
		f.Fatalf("rows differ (-want +got):\n%.4000s", diff)
	}
}

var noon = time.Date(2026, 1, 2, 12, 0, 0, 123_456_000, time.UTC)

func event(n int) persist.Event {
	messageID := "orders/0/" + strconv.Itoa(n)
	return persist.Event{
		ID: persist.EventID("orders", messageID, "big", 0), Stream: "orders", Trigger: "big",
		MessageID: messageID, Key: []byte("key"), Time: noon, Data: fmt.Appendf(nil, `{"n":%d}`, n),
	}
}

// events returns the events numbered from first up to, but not including, end.
func events(first, end int) []persist.Event {
	all := make([]persist.Event, 0, end-first)
	for n := first; n < end; n++ {
		all = append(all, event(n))
	}
	return all
}

func letter(n int) persist.DeadLetter {
	messageID := "orders/0/" + strconv.Itoa(n)
	return persist.DeadLetter{
		ID: persist.DeadLetterID("orders", messageID, "big", "ops"), Stream: "orders", Trigger: "big", Sink: "ops",
		Reason: "no good", Time: noon, MessageID: messageID, Key: []byte("key"), Body: []byte("body"),
		Headers: []producer.Header{{Name: "a", Value: []byte("1")}}, MessageTime: noon.Add(-time.Hour),
	}
}
