package keyed

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
)

// A segmentLog stores what tables flush, as a store would.
type segmentLog []Segment

// flush returns how many bytes it stored.
func (l *segmentLog) flush(table *Table) (size int) {
	for _, segment := range table.Flush() {
		*l = slices.DeleteFunc(append(*l, segment), func(s Segment) bool { return s.Number < segment.DropBefore })
		size += len(segment.Data)
	}
	return size
}

// reopen flushes a table, and returns another that is restored from the log.
func (l *segmentLog) reopen(t *testing.T, table *Table) *Table {
	t.Helper()
	for table.Dirty() {
		l.flush(table)
	}
	restored := New("")
	for _, segment := range *l {
		if err := restored.Replay(segment.Number, segment.Data); err != nil {
			t.Fatal(err)
		}
	}
	return restored
}

func TestMarksWithNoStreamBelongToTheOneThatAdoptsThem(t *testing.T) {
	var log segmentLog
	table := New("")
	table.MarkSeen("1") // as the first release did
	table = log.reopen(t, table)
	table.AdoptStream("home", nil)
	for round := range 4 { // the record of the home stream must outlast generations and restarts
		table.NewGeneration()
		table = log.reopen(t, table)
		table.AdoptStream("other", nil)
		table.UseStream("other")
		if table.Seen("1") {
			t.Fatalf("round %d: another stream's message was taken for a copy", round)
		}
		table.MarkSeen("2")
		table.UseStream("home")
		if !table.Seen("1") || table.Seen("2") {
			t.Fatalf("round %d: the home stream's marks are wrong", round)
		}
		table.MarkSeen("1")
	}
}

func TestRejectionIsRememberedUntilItIsUndone(t *testing.T) {
	var log segmentLog
	table := New("")
	table.MarkRejected("1", true)
	table.MarkRejected("2", true)
	table.NewGeneration()
	table = log.reopen(t, table)
	table.MarkRejected("2", false)
	table = log.reopen(t, table)
	if !table.Rejected("1") || table.Rejected("2") || table.Rejected("3") || table.Seen("1") {
		t.Error("the marks are wrong")
	}
}

func TestLargeStateIsRewrittenAFewMegabytesAtATime(t *testing.T) {
	const keys, valueBytes = 48, 1 << 18
	value := func(fill byte) []byte { return bytes.Repeat([]byte{fill}, valueBytes) }
	var log segmentLog
	table := New("")
	flush := func() {
		t.Helper()
		if size := log.flush(table); size > rewriteBytes+4*valueBytes {
			t.Fatalf("one flush wrote %d bytes", size)
		}
	}
	for n := range 3 * keys {
		table.Put(fmt.Sprint(n%keys), State{Value: value(byte(n))})
		flush()
	}
	if log[0].Number == 1 {
		t.Fatal("the log was never compacted")
	}
	table.Rewrite(func(State) State { return State{Value: value(0), Timer: 7} })
	for table.Dirty() {
		flush()
	}
	table = log.reopen(t, table)
	for n := range keys {
		if state, _ := table.Get(fmt.Sprint(n)); !bytes.Equal(state.Value, value(0)) || state.Timer != 7 {
			t.Fatalf("key %d was not rewritten", n)
		}
	}
}

func TestMarksFollowEveryRename(t *testing.T) {
	// Each step is a stream's name and its former names. All but "elsewhere" are one source.
	for name, steps := range map[string][][]string{
		"after a move":        {{"elsewhere"}, {"b"}, {"c", "b"}, {"d", "unused", "b", "c"}},
		"and back":            {{"elsewhere"}, {"b"}, {"c", "b"}, {"b", "c"}},
		"while away":          {{"elsewhere"}, {"b"}, {"elsewhere"}, {"c", "b"}},
		"of the home stream":  {{"a"}, {"b", "a"}, {"elsewhere"}, {"c", "b"}},
		"declared afterwards": {{"a"}, {"b"}, {"b", "a"}},
	} {
		t.Run(name, func(t *testing.T) {
			var log segmentLog
			table := New("")
			for n, step := range steps {
				table = log.reopen(t, table)
				table.AdoptStream(step[0], step[1:])
				table.UseStream(step[0])
				table.MarkSeen(fmt.Sprint(n))
				table.MarkRejected(fmt.Sprint(n), true)
			}
			for n, step := range steps {
				id, want := fmt.Sprint(n), step[0] != "elsewhere"
				if table.Seen(id) != want || table.Rejected(id) != want {
					t.Errorf("the message of step %d: seen %t, rejected %t", n, table.Seen(id), table.Rejected(id))
				}
			}
			table.MarkSeen("1")
			table.MarkRejected("1", false)
			if table.Rejected("1") {
				t.Error("a rejection under a former name was not undone")
			}
			table.UseStream("another")
			if table.Seen("1") {
				t.Error("another stream's message was taken for a copy")
			}
		})
	}
}
