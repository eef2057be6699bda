package broker_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/subscriber"
)

// The model does the plainest thing: it keeps every debt of every subscriber in a list, and scans them all.
type model struct {
	w       *world
	s       *script
	random  *rand.Rand
	members map[string]*modelMember
	lanes   map[string][]*modelMessage
	debts   []*debt
	given   int
	checked map[string]int // by lane, how many messages the producer has been given
}

type modelMessage struct {
	id      string
	outcome producer.Outcome
	awaited int
	at      time.Time
}

type modelMember struct {
	durable bool
	lane    string // the one lane in its route, or "" for all
	current *modelSubscriber
}

type modelSubscriber struct {
	puppet
	failed bool
	queue  []*debt
	held   *debt
}

type debt struct {
	owner   *modelSubscriber
	message *modelMessage
	seqs    []subscriber.Seq
	reject  bool
	passed  bool
	paid    bool
}

func (d *debt) pay(count *int) {
	if !d.paid {
		d.paid = true
		d.message.awaited--
		*count++
	}
}

func (d *debt) fail() { d.pay(&d.message.outcome.Failed) }

func (d *debt) payIfConfirmed() {
	switch {
	case !d.passed || len(d.seqs) > 0:
	case d.reject:
		d.pay(&d.message.outcome.Rejected)
	default:
		d.pay(&d.message.outcome.Acked)
	}
}

func (sub *modelSubscriber) passHeld() {
	if sub.held != nil {
		sub.held.passed = true
		sub.held.payIfConfirmed()
		sub.held = nil
	}
}

var byLane = route.Selector{Name: "lane", Select: func(m *producer.Message) (string, bool) { return m.Lane, true }}

func (m *model) lane() string { return string(rune('a' + m.random.IntN(3))) }

func (m *model) join(id string) {
	modelled := &modelMember{durable: m.random.IntN(2) == 0}
	member := subscriber.Member{ID: id, Durable: modelled.durable}
	if m.random.IntN(2) == 0 {
		modelled.lane = m.lane()
		member.Route = route.Equals(byLane, modelled.lane)
	}
	modelled.current = &modelSubscriber{puppet: m.s.joinAs(member)}
	m.members[id] = modelled
}

func (m *model) give() {
	var ids []string
	for range 1 + m.random.IntN(3) {
		m.given++
		message := &modelMessage{id: fmt.Sprint(m.lane(), m.given), at: time.Now()}
		lane := message.id[:1]
		m.lanes[lane], ids = append(m.lanes[lane], message), append(ids, message.id)
		for _, modelled := range m.members {
			absent := modelled.current == nil || modelled.current.failed
			switch {
			case absent && !modelled.durable:
			case modelled.lane != "" && modelled.lane != lane:
				message.outcome.Acked++
			case absent:
				message.outcome.Failed++
			default:
				d := &debt{owner: modelled.current, message: message}
				message.awaited++
				modelled.current.queue, m.debts = append(modelled.current.queue, d), append(m.debts, d)
				if len(modelled.current.queue) > modelQueueSize {
					m.evict(modelled.current)
				}
			}
		}
	}
	m.s.give(ids...)
}

func (m *model) evict(sub *modelSubscriber) {
	sub.failed, sub.queue, sub.held = true, nil, nil
	for _, d := range m.debts {
		if d.owner == sub {
			d.fail()
		}
	}
}

func (m *model) next(sub *modelSubscriber) {
	sub.passHeld()
	switch {
	case sub.failed:
		_, err := sub.try()
		m.w.want(errors.Is(err, subscriber.ErrAckTimeout) || errors.Is(err, subscriber.ErrOverflow), "got %v", err)
	case len(sub.queue) == 0:
		sub.pass()
	default:
		sub.held, sub.queue = sub.queue[0], sub.queue[1:]
		sub.take(sub.held.message.id)
	}
}

func (m *model) bind(sub *modelSubscriber, reject bool) {
	var seq subscriber.Seq
	if reject {
		seq = sub.BindReject("no")
	} else {
		seq = sub.Bind()
	}
	m.w.want((seq != 0) == (sub.held != nil), "bind gave %d while holding %v", seq, sub.held)
	if sub.held != nil {
		sub.held.seqs, sub.held.reject = append(sub.held.seqs, seq), sub.held.reject || reject
	}
}

func (m *model) confirmSome() {
	var seqs []subscriber.Seq
	for _, d := range m.debts {
		if len(d.seqs) > 0 && m.random.IntN(2) == 0 {
			seqs, d.seqs = append(seqs, d.seqs[0]), d.seqs[1:]
			d.payIfConfirmed()
		}
	}
	m.w.confirm(seqs...)
}

func (m *model) leave(modelled *modelMember, clean bool) {
	sub := modelled.current
	if clean {
		sub.Leave()
		sub.passHeld()
	} else {
		sub.Abort()
	}
	for _, d := range append(sub.queue, sub.held) {
		if d != nil {
			d.fail()
		}
	}
	modelled.current = nil
}

// tick lets time pass up to and including the next scan.
func (m *model) tick() {
	m.w.sleep(modelTimeout / 10)
	for _, d := range m.debts {
		if !d.paid && time.Since(d.message.at) >= modelTimeout {
			m.evict(d.owner)
		}
	}
}

func (m *model) step() {
	id := fmt.Sprint(m.random.IntN(4))
	modelled, roll := m.members[id], m.random.IntN(100)
	switch {
	case roll < 10:
		m.give()
	case roll < 20:
		m.confirmSome()
	case roll < 28:
		m.tick()
	case modelled == nil || modelled.current == nil:
		m.join(id)
	case roll < 72:
		m.next(modelled.current)
	case roll < 88:
		m.bind(modelled.current, roll < 75)
	case roll < 91:
		modelled.current.Reject("no")
		if held := modelled.current.held; held != nil {
			held.pay(&held.message.outcome.Rejected)
			modelled.current.held = nil
		}
	case roll < 98:
		m.leave(modelled, roll < 95)
	default:
		m.w.Remove("k", id)
		m.leave(modelled, false)
		delete(m.members, id)
	}
}

// check compares what the producer has been given with every lane's settled prefix in the model.
func (m *model) check() {
	synctest.Wait()
	m.s.mu.Lock()
	advanced := m.s.advanced
	m.s.advanced = nil
	m.s.mu.Unlock()
	for _, got := range advanced {
		lane := got.Message.Lane
		want := m.lanes[lane][m.checked[lane]]
		m.checked[lane]++
		m.w.want(got.Message.ID == want.id, "%s was advanced where %s was due", got.Message.ID, want.id)
		m.w.want(want.awaited == 0, "%s was advanced with %d verdicts awaited", want.id, want.awaited)
		m.w.want(got.Outcome.String() == want.outcome.String(), "%s is %v, want %v", want.id, got.Outcome, want.outcome)
	}
	for lane, all := range m.lanes {
		rest := all[m.checked[lane]:]
		m.w.want(len(rest) == 0 || rest[0].awaited > 0, "the head of lane %s is settled but was not advanced", lane)
	}
}

const (
	modelQueueSize = 6
	modelTimeout   = time.Second
)

func TestCoreAgreesWithAModel(t *testing.T) {
	options := broker.Options{QueueSize: modelQueueSize, OverflowAtOnce: true, AckTimeout: modelTimeout}
	for seed := range uint64(50) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			scenario(t, options, func(w *world) {
				m := &model{
					w: w, s: w.script("k"), random: rand.New(rand.NewPCG(seed, 0)),
					members: map[string]*modelMember{}, lanes: map[string][]*modelMessage{}, checked: map[string]int{},
				}
				// The anchor keeps the group alive, and matches nothing.
				m.s.joinAs(subscriber.Member{ID: "anchor", Route: route.Any()})
				m.members["anchor"] = &modelMember{lane: "none", current: &modelSubscriber{}}
				for range 500 {
					m.step()
					m.check()
				}
			})
		})
	}
}

// An audit wraps a producer and checks each advance against what the subscribers have really stored.
type audit struct {
	producer.Producer
	t         *testing.T
	members   []subscriber.Member
	stored    *sync.Map // of "subscriber/message ID"
	advancing atomic.Bool

	mu     sync.Mutex
	polled map[string][]*producer.Message
}

func (a *audit) Poll(ctx context.Context) ([]*producer.Message, error) {
	batch, err := a.Producer.Poll(ctx)
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, m := range batch {
		a.polled[m.Lane] = append(a.polled[m.Lane], m)
	}
	return batch, err
}

func (a *audit) Advance(ctx context.Context, batch []producer.Settled) error {
	if a.advancing.Swap(true) {
		a.t.Error("two advances overlap")
	}
	defer a.advancing.Store(false)
	time.Sleep(time.Millisecond)

	a.mu.Lock()
	defer a.mu.Unlock()
	lane := batch[0].Message.Lane
	for _, settled := range batch {
		m, o := settled.Message, settled.Outcome
		if a.polled[lane][0] != m {
			a.t.Errorf("%s was advanced where %s was due", m.ID, a.polled[lane][0].ID)
		}
		a.polled[lane] = a.polled[lane][1:]
		if o.Acked+o.Failed+o.Rejected != len(a.members) {
			a.t.Errorf("%s is %v among %d subscribers", m.ID, o, len(a.members))
		}
		missing := slices.ContainsFunc(a.members, func(member subscriber.Member) bool {
			_, ok := a.stored.Load(member.ID + "/" + m.ID)
			return !ok
		})
		if o.Clean() && missing {
			a.t.Errorf("%s is clean before every subscriber has stored it", m.ID)
		}
	}
	return a.Producer.Advance(ctx, batch)
}

func TestConcurrentCrashesStallsAndLostConfirmationsLoseNothing(t *testing.T) {
	options := broker.Options{QueueSize: 8, HighMessages: 32, AckTimeout: time.Second, OverflowGrace: time.Second / 4}
	for seed := range uint64(10) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			scenario(t, options, func(w *world) { runUnreliableSubscribers(w, seed) })
		})
	}
}

func runUnreliableSubscribers(w *world, seed uint64) {
	queue := memory.NewQueue(memory.Options{Capacity: 40})
	members := []subscriber.Member{{ID: "a", Durable: true}, {ID: "b", Durable: true}, {ID: "c", Durable: true}}
	var stored sync.Map
	stream := broker.Stream{Key: "k", Open: func(ctx context.Context) (producer.Source, error) {
		source, err := queue.Open(ctx)
		return &audit{
			Producer: source.(producer.Producer), t: w.T, members: members, stored: &stored,
			polled: map[string][]*producer.Message{},
		}, err
	}}
	cohort, err := w.SubscribeAll(stream, members)
	w.want(err == nil, "subscribe: %v", err)

	for i, sub := range cohort {
		random := rand.New(rand.NewPCG(seed, uint64(i)))
		handle := func(_ context.Context, m *producer.Message) error {
			switch random.IntN(200) {
			case 0:
				panic("boom")
			case 1:
				time.Sleep(2 * time.Second)
			case 2:
				return errBoom
			case 3:
				sub.Bind()
				return nil
			}
			seq := sub.Bind()
			time.AfterFunc(time.Duration(random.IntN(20))*time.Millisecond, func() {
				stored.Store(members[i].ID+"/"+m.ID, true)
				w.Confirm(seq)
			})
			return nil
		}
		go func() {
			for err := error(nil); err == nil; sub, err = w.Subscribe(stream, members[i]) {
				_ = sub.Each(context.Background(), handle)
				time.Sleep(50 * time.Millisecond)
			}
		}()
	}

	for i := range 300 {
		w.want(queue.Publish(w.Context(), &producer.Message{Lane: fmt.Sprint(i % 5)}) == nil, "publish failed")
	}
	w.sleep(10 * time.Minute)
	w.want(queue.Unsettled() == 0, "%d messages are unsettled", queue.Unsettled())
}
