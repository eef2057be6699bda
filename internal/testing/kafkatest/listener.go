package kafkatest

import (
	"net"
	"sync"
	"sync/atomic"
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
	select {
	case c.answered <- struct{}{}:
	default:
	}
	return c.Conn.Write(answer)
}

func (c *lingeringConn) Close() error {
	c.closing.Do(func() { close(c.closed) })
	return c.Conn.Close()
}
