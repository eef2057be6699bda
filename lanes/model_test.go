package lanes_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/triggerd/triggerd/lanes"
	"github.com/triggerd/triggerd/producer"
)

var watermarks = lanes.SetOptions{High: lanes.Load{Messages: 24, Bytes: 400}, Low: lanes.Load{Messages: 10, Bytes: 150}}

// A model does random things to a set whose pump is running, and works out the slow way what must come of them.
type model struct {
	*testing.T
	random *rand.Rand
	set    *lanes.Set

	outstanding map[string][]*modelEntry // by lane
	full        bool
	added       int
	advanced    map[string][]producer.Settled // by lane, since the last check; the pump writes it
}

type modelEntry struct {
	real     *lanes.Entry
	messages []*producer.Message
	outcome  producer.Outcome
	awaited  int
}

func (m *model) add() {
	var entries []*lanes.Entry
	for range 1 + m.random.IntN(4) {
		lane := string(rune('a' + m.random.IntN(4)))
		e := &modelEntry{outcome: producer.Outcome{Acked: m.random.IntN(2)}, awaited: m.random.IntN(4)}
		for range 1 + m.random.IntN(2) {
			m.added++
			body := make([]byte, m.random.IntN(30))
			e.messages = append(e.messages, &producer.Message{ID: fmt.Sprint(m.added), Lane: lane, Body: body})
		}
		e.real = &lanes.Entry{Messages: slices.Clone(e.messages), Outcome: e.outcome, Awaited: e.awaited}
		m.outstanding[lane] = append(m.outstanding[lane], e)
		entries = append(entries, e.real)
	}
	m.set.Add(entries)
	if load := m.load(); load.Messages >= watermarks.High.Messages || load.Bytes >= watermarks.High.Bytes {
		m.full = true
	}
}

func (m *model) settle() {
	var verdicts []lanes.Verdict
	for _, lane := range []string{"a", "b", "c", "d"} {
		for _, e := range m.outstanding[lane] {
			for e.awaited > 0 && m.random.IntN(2) == 0 {
				verdicts = append(verdicts, lanes.Verdict{Entry: e.real, Outcome: m.giveVerdict(e)})
			}
		}
	}
	m.set.Settle(verdicts)
}

func (m *model) giveVerdict(e *modelEntry) producer.Outcome {
	e.awaited--
	switch m.random.IntN(3) {
	case 0:
		e.outcome.Acked++
		return producer.Outcome{Acked: 1}
	case 1:
		e.outcome.Failed++
		return producer.Outcome{Failed: 1}
	}
	reason := fmt.Sprint("reason ", m.random.Int())
	if e.outcome.Rejected == 0 {
		e.outcome.Reason = reason
	}
	e.outcome.Rejected++
	return producer.Outcome{Rejected: 1, Reason: reason}
}

func (m *model) load() (load lanes.Load) {
	for _, entries := range m.outstanding {
		for _, e := range entries {
			for _, message := range e.messages {
				load.Messages++
				load.Bytes += message.Size()
			}
		}
	}
	return load
}

func (m *model) advance(batch []producer.Settled) error {
	lane := batch[0].Message.Lane
	if m.advanced[lane] != nil {
		m.Errorf("what one call settled in lane %s was advanced in several batches", lane)
	}
	m.advanced[lane] = slices.Clone(batch)
	return nil
}

func (m *model) checkAdvanced() {
	for lane, entries := range m.outstanding {
		var want []producer.Settled
		for ; len(entries) > 0 && entries[0].awaited == 0; entries = entries[1:] {
			for _, message := range entries[0].messages {
				want = append(want, producer.Settled{Message: message, Outcome: entries[0].outcome})
			}
		}
		if !slices.Equal(m.advanced[lane], want) {
			m.Fatalf("lane %s advanced %v, want %v", lane, m.advanced[lane], want)
		}
		m.outstanding[lane] = entries
		if len(entries) == 0 {
			delete(m.outstanding, lane)
		}
	}
	clear(m.advanced)
}

func (m *model) checkLoad() {
	want := m.load()
	if got, _ := m.set.Outstanding(); got != want {
		m.Fatalf("the load is %+v, want %+v", got, want)
	}
	if want.Messages <= watermarks.Low.Messages && want.Bytes <= watermarks.Low.Bytes {
		m.full = false
	}
	ended, cancel := context.WithCancel(m.Context())
	cancel()
	if waits := m.set.WaitForRoom(ended) != nil; waits != m.full {
		m.Fatalf("with a load of %+v, WaitForRoom waits: %v", want, waits)
	}
	if waits := m.set.WaitUntilEmpty(ended) != nil; waits != (want.Messages > 0) {
		m.Fatalf("with a load of %+v, WaitUntilEmpty waits: %v", want, waits)
	}
}

func (m *model) checkHeads() {
	heads := m.set.Heads()
	if len(heads) != len(m.outstanding) {
		m.Fatalf("there are %d heads, want %d", len(heads), len(m.outstanding))
	}
	for _, head := range heads {
		entries, length := m.outstanding[head.Message.Lane], 0
		for _, e := range entries {
			length += len(e.messages)
		}
		if head.Entry != entries[0].real || head.Message != entries[0].messages[0] || head.Length != length {
			m.Fatalf("a head is %s of %d, want %s of %d", head.Message.ID, head.Length, entries[0].messages[0].ID, length)
		}
	}
}

func TestSetAgainstAModel(t *testing.T) {
	for seed := range uint64(30) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m := &model{
					T: t, random: rand.New(rand.NewPCG(seed, 0)), set: lanes.NewSet(watermarks),
					outstanding: map[string][]*modelEntry{}, advanced: map[string][]producer.Settled{},
				}
				pumped := make(chan error, 1)
				go func() { pumped <- m.set.Pump(t.Context(), m.advance) }()
				for range 200 {
					[]func(){m.add, m.settle}[m.random.IntN(2)]()
					synctest.Wait()
					m.checkAdvanced()
					m.checkLoad()
					m.checkHeads()
				}

				m.settle()
				m.set.Close()
				if err := <-pumped; err != nil {
					t.Fatal(err)
				}
				m.checkAdvanced()
			})
		})
	}
}

func TestMessagesCountAsLoadUntilTheirAdvanceReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		set := lanes.NewSet(lanes.SetOptions{High: lanes.Load{Messages: 1, Bytes: 100}})
		answers, pumped, room := make(chan error), make(chan error, 1), make(chan error, 1)
		go func() { pumped <- set.Pump(t.Context(), func([]producer.Settled) error { return <-answers }) }()
		addSettled := func() { set.Add([]*lanes.Entry{{Messages: []*producer.Message{{}}}}) }

		addSettled()
		go func() { room <- set.WaitForRoom(t.Context()) }()
		synctest.Wait()
		if len(room) > 0 {
			t.Fatal("there is room while the advance is running")
		}
		answers <- nil
		if err := <-room; err != nil {
			t.Fatal(err)
		}

		addSettled()
		refusal := errors.New("the broker is down")
		answers <- refusal
		err := <-pumped
		if load, _ := set.Outstanding(); !errors.Is(err, refusal) || load.Messages != 1 {
			t.Fatalf("after a failed advance, Pump returned %v and the load is %+v", err, load)
		}
	})
}
