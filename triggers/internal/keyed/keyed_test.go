package keyed

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"
)

// A disk keeps segments as a store does.
type disk []Segment

func (d *disk) store(segments []Segment) {
	for _, segment := range segments {
		*d = slices.DeleteFunc(append(*d, segment), func(s Segment) bool { return s.Number < segment.DropBefore })
	}
}

func (d disk) size() (bytes int) {
	for _, segment := range d {
		bytes += len(segment.Data)
	}
	return bytes
}

func (d disk) restore(t testing.TB, version string) *Table {
	t.Helper()
	table := New(version)
	for _, segment := range d {
		if err := table.Replay(segment.Number, segment.Data); err != nil && !errors.Is(err, ErrOtherVersion) {
			t.Fatal(err)
		}
	}
	return table
}

type model struct {
	states map[string]State
	seen   map[string]int // the generation in which each message was last marked
	now    int
}

func (m *model) check(t *testing.T, table *Table) {
	t.Helper()
	if table.Len() != len(m.states) {
		t.Fatalf("%d keys, want %d", table.Len(), len(m.states))
	}
	var first [2]int64
	for key, want := range m.states {
		got, _ := table.Get(key)
		if !bytes.Equal(got.Value, want.Value) || got.Timer != want.Timer || got.Kind != want.Kind {
			t.Fatalf("key %s is %+v, want %+v", key, got, want)
		}
		if want.Timer != 0 && (first[want.Kind] == 0 || want.Timer < first[want.Kind]) {
			first[want.Kind] = want.Timer
		}
	}
	for kind, want := range first {
		if key, at := table.NextTimer(TimerKind(kind)); at != want || m.states[key].Timer != want {
			t.Fatalf("the next timer of kind %d is %s at %d, want %d", kind, key, at, want)
		}
	}
	for id, marked := range m.seen {
		if m.now-marked < 2 && !table.Seen(id) {
			t.Fatalf("message %s was forgotten", id)
		}
	}
}

func (m *model) step(t *testing.T, table *Table, random *rand.Rand, keys int) {
	t.Helper()
	key := fmt.Sprint(random.IntN(keys))
	state := State{Timer: random.Int64N(1000), Kind: TimerKind(random.IntN(2))}
	switch roll := random.IntN(10_000); {
	case roll < 3000:
		state.Value = bytes.Repeat([]byte{byte(roll)}, random.IntN(40))
	case roll < 7000:
		old, _ := table.Get(key)
		state.Value = old.Value
		state.Value = append(state.Value, byte(roll), 1, 2, 3)
	case roll < 8000:
		table.Delete(key)
		delete(m.states, key)
		return
	case roll < 9999:
		id := fmt.Sprint("lane", random.IntN(3), "/", random.IntN(20_000))
		if _, marked := m.seen[id]; !marked && table.Seen(id) {
			t.Fatalf("message %s was never marked", id)
		}
		table.MarkSeen(id)
		m.seen[id] = m.now
		return
	default:
		table.NewGeneration()
		m.now++
		return
	}
	table.Put(key, state)
	state.Value = slices.Clone(state.Value)
	m.states[key] = state
}

func TestReplayAfterAnyFlushRestoresTheTable(t *testing.T) {
	for seed, keys := range []int{3, 200, 12_000} {
		random := rand.New(rand.NewPCG(uint64(seed), 0))
		m := &model{states: map[string]State{}, seen: map[string]int{}}
		table := New("v1")
		var log disk
		compactions, midway := 0, 0
		for range 300 {
			for range random.IntN(1000) {
				m.step(t, table, random, keys)
			}
			segments := table.Flush()
			log.store(segments)
			dropped := len(segments) > 0 && segments[len(segments)-1].DropBefore != 0
			if dropped {
				compactions++
			}
			if compacting := table.log.compaction != nil; dropped || compacting || random.IntN(40) == 0 {
				restored := log.restore(t, "v1")
				m.check(t, table)
				m.check(t, restored)
				if compacting {
					midway++
				}
				if random.IntN(4) == 0 {
					table = restored
				}
			}
		}
		if compactions == 0 || keys > rewriteStep && midway == 0 {
			t.Errorf("%d keys: %d compactions, %d checked midway; the test needs more steps", keys, compactions, midway)
		}
		if live := table.log.liveBytes + 1000*seenRecordBytes; log.size() > 4*live+2*slackBytes {
			t.Errorf("%d keys: the log has %d bytes for %d live ones", keys, log.size(), live)
		}
	}
}

func TestBusyKeyIsWrittenOncePerFlushAndAGrowingValueOnlyByItsTail(t *testing.T) {
	table := New("")
	for i := range 1000 {
		table.Put("busy-key", State{Value: make([]byte, 10_000), Timer: int64(i)})
	}
	if data := table.Flush()[0].Data; bytes.Count(data, []byte("busy-key")) != 1 {
		t.Errorf("the key was written %d times", bytes.Count(data, []byte("busy-key")))
	}
	state, _ := table.Get("busy-key")
	table.Put("busy-key", State{Value: append(state.Value, 1)})
	if data := table.Flush()[0].Data; len(data) > 100 {
		t.Errorf("appending a byte wrote %d", len(data))
	}
	if table.Flush() != nil {
		t.Error("a clean table was flushed")
	}
}

func TestLargeFlushIsSplit(t *testing.T) {
	table := New("")
	for i := range 10 {
		table.Put(fmt.Sprint(i), State{Value: make([]byte, 1<<20)})
	}
	var log disk
	log.store(table.Flush())
	if len(log) < 3 || log.restore(t, "").Len() != 10 {
		t.Errorf("10 MiB went into %d segments", len(log))
	}
}

func TestLookalikeIDsAreToldApartAndOldOnesForgotten(t *testing.T) {
	table := New("")
	ids := []string{
		"", "0", "00", "7", "07", "63", "64", "a", "a0", "a00", "a1", "a01",
		"18446744073709551616", "28446744073709551616", "10000000000000000007",
	}
	for _, id := range ids {
		if table.Seen(id) {
			t.Errorf("%q is taken for an earlier ID", id)
		}
		table.MarkSeen(id)
	}
	table.NewGeneration()
	table.MarkSeen("a")
	table.NewGeneration()
	if !table.Seen("a") || table.Seen("7") {
		t.Error("a renewed ID must stay, and one that was not must go")
	}
}

func TestStateOfAnotherVersionIsDropped(t *testing.T) {
	var log disk
	old := New("v1")
	for _, key := range []string{"a", "b"} {
		old.Put(key, State{Timer: 1})
		log.store(old.Flush())
	}
	edited := log.restore(t, "v2")
	edited.Put("c", State{})
	log.store(edited.Flush())
	if len(log) != 1 || log.restore(t, "v2").Len() != 1 {
		t.Errorf("the log has %d segments and %d keys", len(log), log.restore(t, "v2").Len())
	}
}

func TestMissingSegmentIsAnError(t *testing.T) {
	source, table := New(""), New("")
	source.Put("a", State{})
	data := source.Flush()[0].Data
	if err := errors.Join(table.Replay(5, data), table.Replay(7, data)); err == nil {
		t.Error("a gap went unnoticed")
	}
}

func FuzzReplay(f *testing.F) {
	table := New("")
	table.Put("key", State{Value: []byte("value"), Timer: 5})
	table.Put("gone", State{})
	table.Delete("gone")
	table.MarkSeen("m1")
	data := table.Flush()[0].Data
	for cut := range len(data) + 1 {
		f.Add(data[:cut])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		table := New("")
		if table.Replay(1, data) != nil {
			return
		}
		table.beginCompaction()
		var log disk
		for table.Dirty() {
			log.store(table.Flush())
		}
		if got := log.restore(t, "").Len(); got != table.Len() {
			t.Errorf("%d keys became %d", table.Len(), got)
		}
	})
}

func filled(keys int) (*Table, disk) {
	table := New("")
	var log disk
	for i := range keys {
		table.Put(fmt.Sprintf("device-%09d", i), State{Value: make([]byte, 8), Timer: int64(i) + 1})
		if i%5000 == 0 || i == keys-1 {
			log.store(table.Flush())
		}
	}
	return table, log
}

func BenchmarkReplay(b *testing.B) {
	for _, keys := range []int{10_000, 100_000, 1_000_000} {
		b.Run(fmt.Sprint(keys), func(b *testing.B) {
			_, log := filled(keys)
			var before, after runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&before)
			var table *Table
			for b.Loop() {
				table = log.restore(b, "")
			}
			runtime.GC()
			runtime.ReadMemStats(&after)
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*keys), "ns/key")
			b.ReportMetric(float64(after.HeapAlloc-before.HeapAlloc)/float64(table.Len()), "B/key")
			runtime.KeepAlive(log)
		})
	}
}

func TestSettingAPostponedTimerEndsThePostponement(t *testing.T) {
	table := New("v")
	table.Put("k", State{Timer: 10})
	table.Postpone("k", 100)
	if _, at := table.NextTimer(Wall); at != 100 {
		t.Errorf("once postponed it is due at %d, want 100", at)
	}
	table.Put("k", State{Timer: 20})
	if _, at := table.NextTimer(Wall); at != 20 {
		t.Errorf("once set again it is due at %d, want 20", at)
	}
}
