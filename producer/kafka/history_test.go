package kafka_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/kafka"
)

func (s *stream) history(from, until time.Time) producer.Source {
	s.t.Helper()
	source, err := kafka.History(s.config, from, until)(s.t.Context())
	must(s.t, err)
	s.t.Cleanup(func() { must(s.t, source.Close(context.Background())) })
	return source
}

// readHistory returns the bodies up to the end, and how many polls failed on the way.
func readHistory(t *testing.T, source producer.Source) (read []string, failures int) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	defer func() { cancel(); <-done }()
	go func() {
		defer close(done)
		for ctx.Err() == nil {
			messages, err := source.Poll(ctx)
			read = append(read, bodies(messages)...)
			if err != nil && ctx.Err() == nil {
				failures++
			}
		}
	}()
	eventually(t, func() error {
		backlog, err := source.(producer.BacklogReporter).Backlog(ctx)
		if err == nil && !backlog.CaughtUp {
			return fmt.Errorf("%d offsets are left", backlog.Messages)
		}
		return err
	})
	cancel()
	<-done
	return read, failures
}

func TestHistorySelectsByTimestampsInAnyOrder(t *testing.T) {
	s := anyStream(t, 2)
	base := time.Now().Add(-time.Hour)
	at := func(minute int) time.Time { return base.Add(time.Duration(minute) * time.Minute) }
	for _, minute := range []int{1, 2, 0, 5, 4, 3} {
		s.ProduceRecords(&kgo.Record{Topic: s.topic, Value: fmt.Append(nil, minute), Timestamp: at(minute)})
	}
	read, _ := readHistory(t, s.history(at(2), at(4)))
	check(t, "from minute 2 until 4", read, []string{"2", "3"})
	read, _ = readHistory(t, s.history(at(6), time.Time{}))
	check(t, "after the last record", read, nil)
}

func TestHistoryEndsWhereTheCommittedLogDid(t *testing.T) {
	s := anyStream(t, 1)
	s.begin("a", "b").end(kgo.TryCommit)
	doomed := s.begin("aborted")
	open := s.begin("pending")
	doomed.end(kgo.TryAbort)
	before, after := s.history(time.Time{}, time.Time{}), s.history(time.Time{}, time.Time{})

	read, _ := readHistory(t, before)
	check(t, "with a transaction open", read, []string{"a", "b"})
	open.end(kgo.TryCommit)
	read, _ = readHistory(t, after)
	check(t, "with later records committed", read, []string{"a", "b"})
}

func TestHistoryGoesOnAfterAMovedLeaderAndDeletedRecords(t *testing.T) {
	s := fakeStream(t, 1, kfake.NumBrokers(2))
	s.Produce(s.topic, 0, "gone")
	s.Produce(s.topic, 0, "kept")
	source := s.history(time.Time{}, time.Time{})
	must(t, s.Fake.DeleteRecords(s.topic, 0, 1))
	must(t, s.Fake.MoveTopicPartition(s.topic, 0, 1-s.Fake.LeaderFor(s.topic, 0)))

	read, failures := readHistory(t, source)
	check(t, "bodies", read, []string{"kept"})
	check(t, "failed polls", failures, 1)
}

func TestHistoryTakesManyFetches(t *testing.T) {
	s := anyStream(t, 2)
	var want []string
	for round := range 4 {
		written := make([]string, 2500)
		for i := range written {
			written[i] = strings.Repeat(fmt.Sprintf("%d/%04d", round, i), 50)
		}
		records := make([]*kgo.Record, len(written))
		for i, body := range written {
			records[i] = &kgo.Record{Topic: s.topic, Partition: int32(round % 2), Value: []byte(body)}
		}
		client := s.Client(kgo.ProducerBatchCompression(kgo.NoCompression()))
		must(t, client.ProduceSync(t.Context(), records...).FirstErr())
		want = append(want, written...)
	}
	read, _ := readHistory(t, s.history(time.Time{}, time.Time{}))
	slices.Sort(read)
	if !slices.Equal(read, want) {
		t.Errorf("read %d records, which are not the %d that were written", len(read), len(want))
	}
}

// answerFetchesWithNothing has the broker answer as one does that throttles a client, while empty returns true.
func (s *stream) answerFetchesWithNothing(empty func() bool) {
	end := s.Ends(s.topic)[0]
	s.Fake.ControlKey(kmsg.Fetch.Int16(), func(r kmsg.Request) (kmsg.Response, error, bool) {
		s.Fake.KeepControl()
		response := r.ResponseKind().(*kmsg.FetchResponse)
		response.Topics = []kmsg.FetchResponseTopic{{
			TopicID:    r.(*kmsg.FetchRequest).Topics[0].TopicID,
			Partitions: []kmsg.FetchResponseTopicPartition{{HighWatermark: end, LastStableOffset: end}},
		}}
		return response, nil, empty()
	})
}

func TestHistoryDoesNotTakeAnEmptyFetchForTheEnd(t *testing.T) {
	s := fakeStream(t, 1)
	s.Produce(s.topic, 0, "a", "b")
	fetches := 0
	s.answerFetchesWithNothing(func() bool { fetches++; return fetches <= 3 })
	read, failures := readHistory(t, s.history(time.Time{}, time.Time{}))
	check(t, "bodies", read, []string{"a", "b"})
	check(t, "failed polls", failures, 0)
}

func TestHistoryNamesTheOffsetsThatTheBrokerNeverGives(t *testing.T) {
	s := fakeStream(t, 1)
	s.fill(0, 3)
	s.config.RequestTimeout = 2 * time.Second
	s.answerFetchesWithNothing(func() bool { return true })
	_, err := s.history(time.Time{}, time.Time{}).Poll(t.Context())
	checkError(t, err, "offsets 0 to 2 of partition "+s.topic+"/0 are not read", "no records")
}
