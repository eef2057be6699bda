// Package servicebustest gives a test a Service Bus queue or subscription of its own, which the real SDK reaches over
// AMQP 1.0. The stand-in is the Node program in the folder peer. It keeps locks, delivery counts, dead letters, topics
// and sessions as Microsoft documents them, and has not been compared with the service.
package servicebustest

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
)

// The credentials that the stand-in accepts.
const (
	Key         = "the-stand-ins-shared-access-key"
	BearerToken = "the-stand-ins-bearer-token"
)

// Settings describe an entity. The zero value is a queue with the service's defaults.
type Settings struct {
	// Subscription makes it a topic with one subscription.
	Subscription          bool
	Sessions, Partitioned bool
	Lock                  time.Duration
	MaxDeliveries         int32
}

// An Entity is an empty queue or subscription. Its methods fail the test on any error.
type Entity struct {
	Settings
	ConnectionString string
	// Addr is the stand-in's host:port.
	Addr string
	// Either Queue is set, or Topic and SubscriptionName.
	Queue, Topic, SubscriptionName string

	tb     testing.TB
	peer   *peer
	client *azservicebus.Client
	sender *azservicebus.Sender
}

// Start makes an entity on a new stand-in.
func Start(tb testing.TB, settings Settings) *Entity {
	tb.Helper()
	e := newEntity(tb, settings, "orders")
	e.peer, e.Addr = startPeer(tb)
	e.ConnectionString = ConnectionString(e.Addr, Key)
	e.Create()
	e.connect()
	return e
}

// RealOrFake makes the entity in the namespace whose connection string, with the Manage right, is in
// TRIGGERD_TEST_SERVICEBUS, or else on a stand-in. Its Lock may be longer than was asked for. The methods that inject
// faults or give Stats must not be used.
func RealOrFake(tb testing.TB, settings Settings) *Entity {
	tb.Helper()
	named := os.Getenv("TRIGGERD_TEST_SERVICEBUS")
	if named == "" {
		return Start(tb, settings)
	}
	e := newEntity(tb, settings, "triggerd-test-"+rand.Text())
	e.ConnectionString, e.Lock = named, max(e.Lock, 5*time.Second)
	check(tb, e.createReal(tb.Context()))
	e.connect()
	return e
}

// ConnectionString returns one for a stand-in, without TLS.
func ConnectionString(addr, key string) string {
	return "Endpoint=sb://" + addr + ";SharedAccessKeyName=test;SharedAccessKey=" + key + ";UseDevelopmentEmulator=true"
}

func newEntity(tb testing.TB, settings Settings, name string) *Entity {
	tb.Helper()
	settings.Lock = cmp.Or(settings.Lock, time.Minute)
	settings.MaxDeliveries = cmp.Or(settings.MaxDeliveries, 10)
	if settings.Subscription {
		return &Entity{Settings: settings, tb: tb, Topic: name, SubscriptionName: "triggerd"}
	}
	return &Entity{Settings: settings, tb: tb, Queue: name}
}

func (e *Entity) createReal(ctx context.Context) error {
	client, err := admin.NewClientFromConnectionString(e.ConnectionString, nil)
	if err != nil {
		return err
	}
	e.tb.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		// An entity that was never made needs no deleting.
		if e.Queue != "" {
			_, _ = client.DeleteQueue(ctx, e.Queue, nil)
		} else {
			_, _ = client.DeleteTopic(ctx, e.Topic, nil)
		}
	})
	lock := fmt.Sprintf("PT%dS", e.Lock/time.Second)
	if e.Queue != "" {
		_, err = client.CreateQueue(ctx, e.Queue, &admin.CreateQueueOptions{Properties: &admin.QueueProperties{
			LockDuration: &lock, MaxDeliveryCount: &e.MaxDeliveries,
			RequiresSession: &e.Sessions, EnablePartitioning: &e.Partitioned,
		}})
		return err
	}
	if _, err = client.CreateTopic(ctx, e.Topic, nil); err != nil {
		return err
	}
	_, err = client.CreateSubscription(ctx, e.Topic, e.SubscriptionName, &admin.CreateSubscriptionOptions{
		Properties: &admin.SubscriptionProperties{
			LockDuration: &lock, MaxDeliveryCount: &e.MaxDeliveries, RequiresSession: &e.Sessions,
		},
	})
	return err
}

func (e *Entity) connect() {
	var err error
	e.client, err = azservicebus.NewClientFromConnectionString(e.ConnectionString, nil)
	check(e.tb, err)
	e.tb.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		check(e.tb, e.client.Close(ctx))
	})
	e.sender, err = e.client.NewSender(e.Queue+e.Topic, nil)
	check(e.tb, err)
}

// Receiver returns a receiver of the test's own.
func (e *Entity) Receiver(options *azservicebus.ReceiverOptions) *azservicebus.Receiver {
	e.tb.Helper()
	receiver, err := e.client.NewReceiverForSubscription(e.Topic, e.SubscriptionName, options)
	if e.Queue != "" {
		receiver, err = e.client.NewReceiverForQueue(e.Queue, options)
	}
	check(e.tb, err)
	return receiver
}

// Send sends messages in order, in as few batches as will hold them.
func (e *Entity) Send(messages ...*azservicebus.Message) {
	e.tb.Helper()
	for ctx := e.tb.Context(); len(messages) > 0; {
		batch, err := e.sender.NewMessageBatch(ctx, nil)
		check(e.tb, err)
		for ; len(messages) > 0; messages = messages[1:] {
			err := batch.AddMessage(messages[0], nil)
			if errors.Is(err, azservicebus.ErrMessageTooLarge) && batch.NumMessages() > 0 {
				break
			}
			check(e.tb, err)
		}
		check(e.tb, e.sender.SendMessageBatch(ctx, batch, nil))
	}
}

// SendAMQP sends a message that the SDK's usual type cannot express.
func (e *Entity) SendAMQP(message *azservicebus.AMQPAnnotatedMessage) {
	e.tb.Helper()
	check(e.tb, e.sender.SendAMQPAnnotatedMessage(e.tb.Context(), message, nil))
}

// DeadLetters returns the first hundred messages of the dead-letter queue, and leaves them there.
func (e *Entity) DeadLetters() []*azservicebus.ReceivedMessage {
	e.tb.Helper()
	receiver := e.Receiver(&azservicebus.ReceiverOptions{SubQueue: azservicebus.SubQueueDeadLetter})
	letters, err := receiver.PeekMessages(e.tb.Context(), 100, nil)
	check(e.tb, errors.Join(err, receiver.Close(e.tb.Context())))
	return letters
}
