//go:build unix

package chaos

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/testserver/kafkatest"
	"github.com/triggerd/triggerd/internal/testserver/relay"
)

const (
	topic      = "numbers"
	partitions = 6
	// Message n has the digit n % 10 and the key n % keys.
	keys = 200
)

// A broker is kfake with its log on disk. The daemons reach it through a relay, and the run itself directly.
type broker struct {
	dir, address string
	relay        *relay.Relay
	cluster      *kfake.Cluster // nil while it is stopped
	producer     *kgo.Client
}

// advertised is a listener that has clients come back through the relay.
type advertised struct {
	net.Listener
	as net.Addr
}

func (a advertised) Addr() net.Addr { return a.as }

func startBroker(ctx context.Context, dir string) (b *broker, err error) {
	b = &broker{dir: dir, address: "127.0.0.1:0"}
	if err := b.start(ctx); err != nil {
		return nil, err
	}
	b.producer, err = b.client(kgo.DefaultProduceTopic(topic), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	return b, err
}

func (b *broker) start(ctx context.Context) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", b.address)
	if err != nil {
		return err
	}
	if b.address = listener.Addr().String(); b.relay == nil {
		if b.relay, err = relay.Listen(ctx, b.address, nil); err != nil {
			return err
		}
	}
	through, err := net.ResolveTCPAddr("tcp", b.relay.Addr)
	if err != nil {
		return err
	}
	listener = advertised{kafkatest.Lingering(listener), through}
	b.cluster, err = kfake.NewCluster(
		kfake.NumBrokers(1), kfake.SeedTopics(partitions, topic), kfake.DataDir(b.dir),
		kfake.GroupMinSessionTimeout(time.Second),
		kfake.ListenFn(func(string, string) (net.Listener, error) { return listener, nil }))
	return err
}

func (b *broker) stop() {
	if b.cluster != nil {
		b.cluster.Close()
		b.cluster = nil
	}
}

func (b *broker) close() {
	if b.producer != nil {
		b.producer.Close()
	}
	b.relay.Close()
	b.stop()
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
