package kafka

import (
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

// BenchmarkBatch measures what Poll adds to the client's own work, for one full batch.
func BenchmarkBatch(b *testing.B) {
	records := make([]*kgo.Record, pollRecords)
	for i := range records {
		records[i] = &kgo.Record{Offset: int64(1_000_000 + i), Value: make([]byte, 250), Timestamp: time.Now()}
	}
	runs := []run{{records: records}}
	p := &partition{idPrefix: partitionName{"orders", 3}.messageIDPrefix(topicID{1}.tag())}
	b.ReportAllocs()
	for b.Loop() {
		newBatch(runs).add(p, records)
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*pollRecords), "ns/record")
}
