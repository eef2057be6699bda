//go:build unix

package chaos

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/testing/relay"
)

const (
	topic      = "numbers"
	partitions = 6
	// Message n has the digit n % 10 and the key n % keys.
	keys = 200
)

// A broker has its log on disk. The daemons reach it through a relay, and the run itself directly.
type broker struct {
	server
	address  string
	relay    *relay.Relay
	producer *kgo.Client
}

// A server is kfake or Apache Kafka. It starts again with the address and the log that it had.
type server interface {
	start(ctx context.Context) error
	stop()
}

func startBroker(ctx context.Context, dir string, apache bool) (b *broker, err error) {
	b = new(broker)
	create := b.createFake
	if apache {
		create = b.createApache
	}
	if err := create(ctx, dir); err != nil {
		return b, err
	}
	b.producer, err = b.client(kgo.DefaultProduceTopic(topic), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	if err != nil {
		return b, err
	}
	_, err = kadm.NewClient(b.producer).CreateTopic(ctx, partitions, 1, nil, topic)
	return b, err
}

func (b *broker) close() {
	if b.producer != nil {
		b.producer.Close()
	}
	if b.relay != nil {
		b.relay.Close()
	}
	if b.server != nil {
		b.stop()
	}
}

func (b *broker) client(opts ...kgo.Opt) (*kgo.Client, error) {
	address := b.address
	return kgo.NewClient(append(opts, kgo.SeedBrokers(address), kgo.DisableClientMetrics(),
		kgo.RetryBackoffFn(func(int) time.Duration { return 100 * time.Millisecond }),
		kgo.MetadataMinAge(100*time.Millisecond),
		kgo.Dialer(func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, address)
		}))...)
}

// publish must not overlap itself.
func (l *lab) publish(ctx context.Context, count int) error {
	records := make([]*kgo.Record, count)
	for i := range records {
		n := l.published + i
		body := fmt.Appendf(nil, `{"n":%d,"digit":%d,"key":%d}`, n, n%10, n%keys)
		records[i] = &kgo.Record{Partition: int32((n + n/keys) % partitions), Value: body}
	}
	ctx, cancel := context.WithTimeout(ctx, l.Patience)
	defer cancel()
	l.published += count
	return l.broker.producer.ProduceSync(ctx, records...).FirstErr()
}
