package persisttest

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

var contentChecks = []check{
	{"any bytes", func(f *fixture) { roundTrip(f, anyBytes()) }},
	{"any bytes beside a duplicate", anyBytesBesideADuplicate},
	{"JSON is kept byte for byte", exactJSON},
	{"any time", anyTime},
}

func roundTrip(f *fixture, batch persist.Batch) {
	f.Helper()
	f.expect(persist.Batch{})
	f.must(f.store.Append(f.Context(), batch))
	f.expect(batch)
}

// noise returns bytes that do not compress.
func noise(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // cannot fail
	return b
}

func anyBytes() (batch persist.Batch) {
	for n, b := range [][]byte{nil, {}, {0}, []byte("a\x00b"), []byte("\xff\xc3("), []byte(`'";\x00 --`), noise(1 << 20)} {
		e, d := event(n), letter(n)
		e.MessageID, e.Key = string(b), b
		d.MessageID, d.Key, d.Reason, d.Body = string(b), b, string(b), b
		d.Headers = []producer.Header{{Name: string(b), Value: b}, {Name: "twice"}, {Name: "twice", Value: b}}
		if b == nil {
			e.Stream, d.Trigger, d.Sink, d.Headers = "", "", "", nil
		}
		batch.Events, batch.DeadLetters = append(batch.Events, e), append(batch.DeadLetters, d)
	}
	return batch
}

// anyBytesBesideADuplicate reaches the slower path of a store that has two.
func anyBytesBesideADuplicate(f *fixture) {
	f.expect(persist.Batch{})
	want := anyBytes()
	batch := persist.Batch{Events: slices.Concat(want.Events, want.Events[:1]), DeadLetters: want.DeadLetters}
	f.must(f.store.Append(f.Context(), batch))
	copy(want.Events, batch.Events)
	f.expect(want)
}

func exactJSON(f *fixture) {
	var batch persist.Batch
	for n, data := range []string{`"\u0000"`, `"\ud800"`, `1e999999`, "{\n\"b\": 1.0, \"a\":2, \"a\":3}", `null`, `7`} {
		e := event(n)
		e.Data, e.Trigger = []byte(data), "größe '世界'"
		batch.Events = append(batch.Events, e)
	}
	roundTrip(f, batch)
}

func anyTime(f *fixture) {
	f.expect(persist.Batch{})
	last := time.Date(9999, 12, 31, 23, 59, 59, 999_999_000, time.UTC)
	for n, c := range []struct{ given, kept time.Time }{
		{time.Time{}, time.Time{}},
		{time.UnixMilli(-1), time.UnixMilli(-1)},
		{noon.Add(999).In(time.FixedZone("", 5*3600)), noon},
		{time.UnixMilli(math.MinInt64), time.Time{}},
		{time.UnixMilli(math.MaxInt64), last},
	} {
		e, d := event(n), letter(n)
		e.Time, d.Time, d.MessageTime = c.given, c.given, c.given
		f.must(f.store.Append(f.Context(), persist.Batch{Events: []persist.Event{e}, DeadLetters: []persist.DeadLetter{d}}))
		stored := f.all(persist.Query{})
		if e, d := stored.Events[n], stored.DeadLetters[n]; !e.Time.Equal(c.kept) || !d.Time.Equal(c.kept) {
			f.Errorf("%v was kept as %v and %v, want %v", c.given, e.Time, d.Time, c.kept)
		}
		if got := stored.DeadLetters[n].MessageTime; !got.Equal(c.given) {
			f.Errorf("the message time %v was kept as %v", c.given, got)
		}
	}
}
