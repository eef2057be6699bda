package recorder

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// BenchmarkTraffic passes one second of traffic for 1,000 triggers through every hook, so the time of an operation is
// the share of a core that the recorder takes at that rate.
func BenchmarkTraffic(b *testing.B) {
	b.Run("500000 a second, 1% fire", func(b *testing.B) { benchmarkTraffic(b, 500_000, 100) })
	b.Run("90000 a second, all fire", func(b *testing.B) { benchmarkTraffic(b, 90_000, 1) })
}

func benchmarkTraffic(b *testing.B, perSecond, fireOneIn int) {
	b.Helper()
	const batchSize, idLength = 500, len("orders/0/100000000")
	r, body := New(hide), []byte(strings.Repeat("x", 300))
	batch, settled := make([]*producer.Message, batchSize), make([]producer.Settled, batchSize)
	for i := range batch {
		batch[i] = &producer.Message{Body: body}
		settled[i] = producer.Settled{Message: batch[i], Outcome: producer.Outcome{Acked: 1000}}
	}
	names := make([]string, 1000)
	for i := range names {
		names[i] = "tenant-" + strconv.Itoa(i)
	}

	var events []persist.Event
	offset, fired, now := 100_000_000, 0, time.Now()
	for b.Loop() {
		b.StopTimer()
		text := make([]byte, 0, perSecond*idLength)
		for range perSecond {
			offset++
			text = strconv.AppendInt(append(text, "orders/0/"...), int64(offset), 10)
		}
		ids := string(text)
		b.StartTimer()

		for ids != "" {
			for _, m := range batch {
				m.ID, ids = ids[:idLength], ids[idLength:]
			}
			r.Received("orders", batch)
			events = events[:0]
			for i := 0; i < batchSize; i += fireOneIn {
				fired++
				name, m := names[fired%len(names)], batch[i]
				r.Handled(triggers.Handling{Stream: "orders", Trigger: name, Message: m, Received: now, Result: triggers.Fired})
				events = append(events, persist.Event{Stream: "orders", Trigger: name, MessageID: m.ID})
			}
			r.Committed(persist.Commit{Batch: persist.Batch{Events: events}})
			r.Advanced("orders", settled, nil)
			r.Attempted(sink.Attempt{Sink: "ops", Events: events})
		}
		r.Tick()
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*perSecond), "ns/message")
}
