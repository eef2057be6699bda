package kafkatest_test

import (
	"errors"
	"io"
	"net"
	"testing"
	"testing/synctest"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
)

type accepting struct {
	net.Listener
	conn net.Conn
}

func (l accepting) Accept() (net.Conn, error) { return l.conn, nil }

func converse(t *testing.T, client, server net.Conn, conversation string) {
	t.Helper()
	for _, turn := range []byte(conversation) {
		from, to := client, server
		if turn == 'a' {
			from, to = server, client
		}
		go func() { _, _ = from.Write([]byte{turn}) }()
		if _, err := to.Read(make([]byte, 1)); err != nil {
			t.Fatal(err)
		}
	}
}

func TestLingeringHidesTheEndWhileARequestIsUnanswered(t *testing.T) {
	answer := func(server net.Conn) { _, _ = server.Write([]byte("a")) }
	for name, c := range map[string]struct {
		conversation string         // q is a request, and a is an answer
		release      func(net.Conn) // nil if the end is to show at once
	}{
		"nothing asked":        {"", nil},
		"all answered":         {"qa", nil},
		"answered late":        {"q", answer},
		"second answered late": {"qaq", answer},
		"closed by the server": {"q", func(server net.Conn) { _ = server.Close() }},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				client, accepted := net.Pipe()
				server, err := kafkatest.Lingering(accepting{conn: accepted}).Accept()
				if err != nil {
					t.Fatal(err)
				}
				converse(t, client, server, c.conversation)
				_ = client.Close()

				ended := make(chan error, 1)
				go func() {
					_, err := server.Read(make([]byte, 1))
					ended <- err
				}()
				synctest.Wait()
				if c.release != nil {
					if len(ended) > 0 {
						t.Error("the end showed before the answer")
					}
					c.release(server)
				}
				if err := <-ended; !errors.Is(err, io.EOF) {
					t.Errorf("the read ended with %v", err)
				}
			})
		})
	}
}
