package producertest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// A journal is a broker with cumulative commits, and a producer for it that has one flaw, or none.
type journal struct {
	flaw    string
	release chan struct{} // ends whatever the flaw left hanging

	mu        sync.Mutex
	records   []*producer.Message
	committed int
	dead      [][]byte
	polls     int
	opened    int
}

type reader struct {
	*journal
	next, generation, base int
	upTo, resumeAt         time.Time
	second                 bool
}

type position struct {
	offset, generation int
	polled             time.Time
}

const journalLease = time.Second

func (j *journal) broker() Broker {
	return Broker{
		Lease: journalLease, NoRenewal: true,
		Open: func(context.Context) (producer.Source, error) {
			if j.flaw == "leaks a goroutine" {
				go func() { <-j.release }()
			}
			j.opened++
			r := &reader{journal: j, next: j.committed, base: j.committed, second: j.opened > 1}
			return r, nil
		},
		Publish: func(_ context.Context, messages []*producer.Message) error {
			j.mu.Lock()
			defer j.mu.Unlock()
			for _, m := range messages {
				m.Time = time.Now()
			}
			j.records = append(j.records, messages...)
			return nil
		},
		DeadLetters: func(context.Context) ([][]byte, error) { return j.dead, nil },
	}
}

func (r *reader) Poll(ctx context.Context) ([]*producer.Message, error) {
	for {
		batch := r.read()
		switch {
		case r.flaw == "drops what a cancelled poll had read" && ctx.Err() != nil:
			return nil, ctx.Err()
		case len(batch) > 0:
			return batch, nil
		case r.flaw == "ignores the poll's context":
			<-r.release
		}
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (r *reader) read() (batch []*producer.Message) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for ; r.next < len(r.records) && !time.Now().Before(r.resumeAt); r.next++ {
		record := r.records[r.next]
		m := &producer.Message{
			ID: fmt.Sprint(r.next), Key: record.Key, Body: record.Body, Headers: slices.Clone(record.Headers),
			Time: time.Now(), Payload: position{r.next, r.generation, time.Now()},
		}
		r.polls++
		switch r.flaw {
		case "gives a redelivery a new ID":
			m.ID = fmt.Sprint(r.polls)
		case "takes IDs from content":
			m.ID = string(m.Body)
		case "restarts its IDs":
			m.ID = fmt.Sprint(r.next - r.base)
		case "trims bodies":
			m.Body = bytes.TrimSpace(m.Body)
		case "makes keys valid text":
			m.Key = bytes.ToValidUTF8(m.Key, nil)
		case "lowers header names":
			for i := range m.Headers {
				m.Headers[i].Name = strings.ToLower(m.Headers[i].Name)
			}
		}
		batch = append(batch, m)
	}
	return batch
}

func (r *reader) decide(settled producer.Settled) producer.Action {
	o := settled.Outcome
	switch {
	case r.flaw == "commits failures" && o.Failed > 0,
		r.flaw == "commits what nobody saw" && o == producer.Outcome{},
		r.flaw == "drops rejects" && o.Rejected > 0,
		r.flaw == "lets an expired lease commit" && time.Since(settled.Message.Payload.(position).polled) > journalLease:
		return producer.Commit
	case r.flaw == "redelivers rejects" && o.Rejected > 0:
		return producer.Redeliver
	case r.flaw == "lets a reject outrank a failure":
		return producer.RejectFirst.Decide(o)
	}
	return producer.FailureFirst.Decide(o)
}

func (r *reader) Advance(_ context.Context, batch []producer.Settled) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, settled := range batch {
		at := settled.Message.Payload.(position)
		if r.flaw == "fails on an expired lease" && time.Since(at.polled) > journalLease {
			return errors.New("lock lost")
		}
		if at.generation != r.generation && r.flaw != "commits past a failure" {
			continue
		}
		switch r.decide(settled) {
		case producer.Redeliver:
			r.next, r.resumeAt = at.offset, time.Now().Add(100*time.Millisecond)
			r.generation++
			return nil
		case producer.DeadLetter:
			r.dead = append(r.dead, settled.Message.Body)
		case producer.Commit:
		}
		if r.flaw != "never commits" {
			r.committed = at.offset + 1
		}
	}
	return nil
}

func (r *reader) Backlog(context.Context) (producer.Backlog, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	left := len(r.records) - r.committed
	if r.flaw == "counts polled messages as done" {
		left = len(r.records) - r.next
	}
	switch {
	case r.flaw == "sets CaughtUpTo only once" && !r.upTo.IsZero():
	case left == 0, r.flaw == "sets CaughtUpTo by its first goal", r.flaw == "sets CaughtUpTo only once",
		r.flaw == "sets CaughtUpTo by what was polled" && r.next == len(r.records):
		r.upTo = time.Now()
	}
	if left > 0 && r.flaw != "sets CaughtUpTo only once" && r.flaw != "sets CaughtUpTo only when empty" {
		if before := r.records[r.committed].Time.Add(-1); before.After(r.upTo) {
			r.upTo = before
		}
	}
	backlog := producer.Backlog{
		Messages: int64(left), CaughtUp: left == 0 && r.flaw != "never catches up",
		CaughtUpTo: r.upTo, Scope: producer.GroupScope,
	}
	if r.flaw == "overlooks another source's messages" && r.second {
		backlog.CaughtUpTo = time.Now()
	}
	return backlog, nil
}

func (r *reader) Close(context.Context) error {
	switch r.flaw {
	case "commits on close":
		r.committed = r.next
	case "hangs on close":
		<-r.release
	}
	return nil
}
