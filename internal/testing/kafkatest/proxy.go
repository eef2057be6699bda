package kafkatest

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"sync"
	"testing"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// WatchedListener returns a listener whose clients go through a proxy until the test ends. The proxy calls onRequest
// before it forwards each request. Calls for different connections overlap.
func WatchedListener(tb testing.TB, name string, onRequest func(kmsg.Key)) Listener {
	tb.Helper()
	ctx, stop := context.WithCancel(context.Background())
	var proxies sync.WaitGroup
	tb.Cleanup(func() {
		stop()
		proxies.Wait()
	})
	return Listener{Name: name, Proxy: func(broker string) (string, error) {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
		if err != nil {
			return "", err
		}
		context.AfterFunc(ctx, func() { _ = listener.Close() })
		proxies.Go(func() {
			for {
				client, err := listener.Accept()
				if err != nil {
					return
				}
				proxies.Go(func() { forward(ctx, client, broker, onRequest) })
			}
		})
		return listener.Addr().String(), nil
	}}
}

// forward returns once either side has hung up, or ctx has ended.
func forward(ctx context.Context, client net.Conn, broker string, onRequest func(kmsg.Key)) {
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	context.AfterFunc(ctx, func() { _ = client.Close() })
	server, err := new(net.Dialer).DialContext(ctx, "tcp", broker)
	if err != nil {
		return
	}
	context.AfterFunc(ctx, func() { _ = server.Close() })

	var answers sync.WaitGroup
	answers.Go(func() {
		defer hangUp()
		_, _ = io.Copy(client, server) // Any end of the connection is the same to a proxy.
	})
	for err == nil {
		err = forwardRequest(server, client, onRequest)
	}
	hangUp()
	answers.Wait()
}

func forwardRequest(server io.Writer, client io.Reader, onRequest func(kmsg.Key)) error {
	// A request begins with its length, which counts what follows it, and its key.
	var head [6]byte
	if _, err := io.ReadFull(client, head[:]); err != nil {
		return err
	}
	onRequest(kmsg.Key(binary.BigEndian.Uint16(head[4:])))
	if _, err := server.Write(head[:]); err != nil {
		return err
	}
	_, err := io.CopyN(server, client, int64(binary.BigEndian.Uint32(head[:4]))-2)
	return err
}
