//go:build unix

package chaos

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/testserver"
)

// A fakeServer is kfake, in this process.
type fakeServer struct {
	dir     string
	broker  *broker
	cluster *kfake.Cluster // nil while it is stopped
}

func (b *broker) createFake(ctx context.Context, dir string) (err error) {
	if b.address, err = testserver.FreeAddress(); err != nil {
		return err
	}
	b.server = &fakeServer{dir: dir, broker: b}
	return b.start(ctx)
}

func (s *fakeServer) start(ctx context.Context) error {
	b := s.broker
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", b.address)
	if err != nil {
		return err
	}
	if b.relay == nil {
		if b.relay, err = relay.Listen(ctx, b.address, nil); err != nil {
			return err
		}
	}
	through, err := net.ResolveTCPAddr("tcp", b.relay.Addr)
	if err != nil {
		return err
	}
	listener = advertised{kafkatest.Lingering(listener), through}
	s.cluster, err = kfake.NewCluster(
		kfake.NumBrokers(1), kfake.DataDir(s.dir), kfake.GroupMinSessionTimeout(time.Second),
		kfake.ListenFn(func(string, string) (net.Listener, error) { return listener, nil }))
	return err
}

func (s *fakeServer) stop() {
	if s.cluster != nil {
		s.cluster.Close()
		s.cluster = nil
	}
}

// advertised is a listener that has clients come back through the relay.
type advertised struct {
	net.Listener
	as net.Addr
}

func (a advertised) Addr() net.Addr { return a.as }

// An apacheServer is one broker of Apache Kafka, which is stopped by SIGKILL.
type apacheServer struct{ cluster *kafkatest.Apache }

func (b *broker) createApache(ctx context.Context, dir string) error {
	cluster, err := kafkatest.StartApache(dir, kafkatest.ApacheOptions{
		// The daemons' sessions are as short as their leases, so that one fault can outlast both.
		Settings: []string{fmt.Sprint("group.min.session.timeout.ms=", lease.Milliseconds())},
		Listeners: []kafkatest.Listener{{Name: "RELAYED", Proxy: func(address string) (_ string, err error) {
			if b.relay, err = relay.Listen(ctx, address, nil); err != nil {
				return "", err
			}
			return b.relay.Addr, nil
		}}},
	})
	if err != nil {
		return err
	}
	b.address, b.server = cluster.Brokers[0], apacheServer{cluster}
	return nil
}

func (s apacheServer) start(context.Context) error { return s.cluster.Start(0) }

func (s apacheServer) stop() { s.cluster.Kill(0) }
