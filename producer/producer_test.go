package producer_test

import (
	"encoding/json"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"go.yaml.in/yaml/v3"

	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/producer"
)

func TestOutcomesBecomeActions(t *testing.T) {
	const commit, redeliver, dead = producer.Commit, producer.Redeliver, producer.DeadLetter
	for _, c := range []struct {
		outcome                   producer.Outcome
		failureFirst, rejectFirst producer.Action
	}{
		{producer.Outcome{}, redeliver, redeliver},
		{producer.Outcome{Acked: 1}, commit, commit},
		{producer.Outcome{Failed: 1}, redeliver, redeliver},
		{producer.Outcome{Rejected: 1}, dead, dead},
		{producer.Outcome{Acked: 9, Failed: 1}, redeliver, redeliver},
		{producer.Outcome{Acked: 9, Rejected: 1}, dead, dead},
		{producer.Outcome{Acked: 1, Failed: 1, Rejected: 1}, redeliver, dead},
	} {
		if got := c.outcome.Clean(); got != (c.failureFirst == commit) {
			t.Errorf("%v: Clean is %t", c.outcome, got)
		}
		if got := producer.FailureFirst.Decide(c.outcome); got != c.failureFirst {
			t.Errorf("%v: FailureFirst gives %v, want %v", c.outcome, got, c.failureFirst)
		}
		if got := producer.RejectFirst.Decide(c.outcome); got != c.rejectFirst {
			t.Errorf("%v: RejectFirst gives %v, want %v", c.outcome, got, c.rejectFirst)
		}
	}
}

func TestEachDecoderRunsOncePerMessage(t *testing.T) {
	var runs atomic.Int32
	decoder := func(change func(string) string) *producer.Decoder[string] {
		return producer.NewDecoder(func(m *producer.Message, into *string) error {
			runs.Add(1)
			*into = change(string(m.Body))
			return nil
		})
	}
	decoders := map[string]*producer.Decoder[string]{"AB": decoder(strings.ToUpper), "ab": decoder(strings.ToLower)}
	broken := decoder(func(string) string { panic("boom") })

	m := &producer.Message{Body: []byte("aB")}
	var readers sync.WaitGroup
	for range 16 {
		readers.Go(func() {
			for want, d := range decoders {
				if got, err := d.Decode(m); err != nil || *got != want {
					t.Errorf("decoded %v, %v; want %q", got, err, want)
				}
			}
			if _, err := broken.Decode(m); err == nil || err.Error() != "panic: boom" {
				t.Errorf("a panicking decoder gave %v", err)
			}
		})
	}
	readers.Wait()
	if runs.Load() != 3 {
		t.Errorf("three decoders ran %d times", runs.Load())
	}
}

func TestHeaderReturnsTheLastValue(t *testing.T) {
	m := &producer.Message{Headers: []producer.Header{{Name: "a", Value: []byte("1")}, {Name: "a", Value: []byte("2")}}}
	if value, ok := m.Header("a"); !ok || string(value) != "2" {
		t.Errorf("got %q, %t", value, ok)
	}
	if _, ok := m.Header("b"); ok {
		t.Error("found a header that is not there")
	}
}

func TestWhatAMessageRemembersIsNeitherEncodedNorCompared(t *testing.T) {
	read, unread := &producer.Message{Body: []byte(`{"a":1}`)}, &producer.Message{Body: []byte(`{"a":1}`)}
	if _, err := jsondoc.Of(read, read.Body); err != nil {
		t.Fatal(err)
	}
	if diff := cmp.Diff(unread, read, cmpopts.IgnoreUnexported(producer.Message{})); diff != "" {
		t.Error(diff)
	}
	for name, marshal := range map[string]func(any) ([]byte, error){"JSON": json.Marshal, "YAML": yaml.Marshal} {
		if text, err := marshal(read); err != nil || strings.Contains(strings.ToLower(string(text)), "memo") {
			t.Errorf("in %s it is %s, with error %v", name, text, err)
		}
	}
}
