package kafkatest

import (
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/twmb/franz-go/pkg/kfake"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/testing/relay"
)

// Lingering returns a listener for kfake that hides the end of a connection until its last request has been answered.
//
// kfake starts a new group member's session only if it can answer the join. So a client that dies while it joins would
// keep its partitions for ever, where Kafka expires it.
func Lingering(listener net.Listener) net.Listener { return lingeringListener{listener} }

type lingeringListener struct{ net.Listener }

func (l lingeringListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &lingeringConn{Conn: conn, answered: make(chan struct{}, 1), closed: make(chan struct{})}, nil
}

type lingeringConn struct {
	net.Conn
	asked            atomic.Bool
	answered, closed chan struct{}
	closing          sync.Once
}

func (c *lingeringConn) Read(into []byte) (int, error) {
	n, err := c.Conn.Read(into)
	if n > 0 {
		c.asked.Store(true)
	}
	for err != nil && c.asked.Load() {
		select {
		case <-c.answered:
		case <-c.closed:
			return n, err
		}
	}
	return n, err
}

func (c *lingeringConn) Write(answer []byte) (int, error) {
	c.asked.Store(false)
	chans.Signal(c.answered)
	return c.Conn.Write(answer)
}

func (c *lingeringConn) Close() error {
	c.closing.Do(func() { close(c.closed) })
	return c.Conn.Close()
}

// StartBehindRelay runs kfake with one broker, which every client reaches through the relay.
func StartBehindRelay(tb testing.TB) (cluster *Cluster, front *relay.Relay) {
	tb.Helper()
	cluster = Start(tb, kfake.ListenFn(func(network, address string) (net.Listener, error) {
		listener, err := new(net.ListenConfig).Listen(tb.Context(), network, address)
		if err != nil {
			return nil, err
		}
		front = relay.Start(tb, listener.Addr().String())
		advertised, err := net.ResolveTCPAddr(network, front.Addr)
		return advertisedListener{Lingering(listener), advertised}, err
	}))
	return cluster, front
}

// An advertisedListener has kfake send its clients to another address.
type advertisedListener struct {
	net.Listener
	address net.Addr
}

func (l advertisedListener) Addr() net.Addr { return l.address }
