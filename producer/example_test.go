package producer_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strconv"
	"sync"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
)

// A ticketDesk stands for a broker that settles each message on its own.
type ticketDesk struct {
	titles  []string
	waiting chan int
	open    sync.WaitGroup
}

// ticketProducer adapts it to triggerd.
type ticketProducer struct{ desk *ticketDesk }

func (p ticketProducer) Poll(ctx context.Context) ([]*producer.Message, error) {
	select {
	case number := <-p.desk.waiting:
		// The ID must be the same if the ticket comes again. The payload is for Advance.
		m := &producer.Message{ID: strconv.Itoa(number), Body: []byte(p.desk.titles[number]), Payload: number}
		return []*producer.Message{m}, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (p ticketProducer) Advance(_ context.Context, batch []producer.Settled) error {
	for _, settled := range batch {
		number := settled.Message.Payload.(int)
		switch producer.FailureFirst.Decide(settled.Outcome) {
		case producer.Commit:
			fmt.Println("closed ticket", number)
			p.desk.open.Done()
		case producer.DeadLetter:
			fmt.Println("escalated ticket", number, "because", settled.Outcome.Reason)
			p.desk.open.Done()
		case producer.Redeliver:
			p.desk.waiting <- number
		}
	}
	return nil
}

func (ticketProducer) Close(context.Context) error { return nil }

// A producer for another broker is three methods.
func Example_customProducer() {
	desk := &ticketDesk{titles: []string{"the printer is on fire", ""}, waiting: make(chan int, 2)}
	for number := range desk.titles {
		desk.open.Add(1)
		desk.waiting <- number
	}

	ctx := context.Background()
	manager := broker.NewManager(broker.Options{})
	open := func(context.Context) (producer.Source, error) { return ticketProducer{desk}, nil }
	triage, err := manager.Subscribe(broker.Stream{Key: "tickets", Open: open}, subscriber.Member{ID: "triage"})
	if err != nil {
		log.Fatal(err)
	}
	ended := make(chan error)
	go func() {
		ended <- triage.Each(ctx, func(_ context.Context, m *producer.Message) error {
			if len(m.Body) == 0 {
				triage.Reject("it has no title")
			}
			return nil
		})
	}()

	desk.open.Wait()
	if err := manager.Stop(ctx); err != nil {
		log.Fatal(err)
	}
	fmt.Println("stopped:", errors.Is(<-ended, broker.ErrStopped))
	// Output:
	// closed ticket 0
	// escalated ticket 1 because it has no title
	// stopped: true
}
