package testserver

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"sync"
)

// The ports of test servers are below those that any system gives to outgoing connections and to listeners on port 0.
const (
	firstPort = 10240
	endPort   = 32768
)

// reservations are kept so that the garbage collector does not close them.
var reservations struct {
	sync.Mutex
	sockets []io.Closer
}

// FreePort returns a loopback port that stays free for the caller, through a server's slow start and its restarts.
// Other test processes pass over it, because this one holds the UDP port of the same number until it exits.
func FreePort() (port int, err error) {
	for range 100 {
		port = firstPort + rand.IntN(endPort-firstPort)
		if err = reserve(fmt.Sprint("127.0.0.1:", port)); err == nil {
			return port, nil
		}
	}
	return 0, fmt.Errorf("find a free port: %w", err)
}

func reserve(address string) error {
	var config net.ListenConfig
	socket, err := config.ListenPacket(context.Background(), "udp", address)
	if err != nil {
		return err
	}
	reservations.Lock()
	reservations.sockets = append(reservations.sockets, socket)
	reservations.Unlock()

	listener, err := config.Listen(context.Background(), "tcp", address)
	if err != nil {
		return err
	}
	return listener.Close()
}

// FreeAddress is [FreePort] as host:port.
func FreeAddress() (string, error) {
	port, err := FreePort()
	return fmt.Sprint("127.0.0.1:", port), err
}
