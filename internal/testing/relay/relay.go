// Package relay forwards TCP connections on loopback, so that a test can break the network between a client and a
// stand-in, or put TLS in front of one.
package relay

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/http/httptest"
	"net/url"
	"sync"
	"sync/atomic"
	"testing"
)

// A Relay forwards until its test ends.
type Relay struct {
	// Addr is the host:port to connect to.
	Addr string

	listener net.Listener
	pipes    sync.WaitGroup
	// forgettings counts the calls of Forget.
	forgettings atomic.Int64
	accepted    atomic.Int64

	mu     sync.Mutex
	target string
	state  state
	// era ends, and its connections with it, when the relay is cut or restored.
	era    context.Context
	endEra context.CancelFunc
}

type state int

const (
	forwarding state = iota
	cut
	frozen
)

// Start relays plain TCP to the target, a host:port on loopback.
func Start(tb testing.TB, target string) *Relay {
	tb.Helper()
	return start(tb, target, nil)
}

// StartTLS relays TLS, and returns the configuration with which a client trusts it.
func StartTLS(tb testing.TB, target string) (*Relay, *tls.Config) {
	tb.Helper()
	donor := httptest.NewTLSServer(nil) // for its certificate, which is valid on loopback
	donor.Close()
	roots := x509.NewCertPool()
	roots.AddCert(donor.Certificate())
	server := &tls.Config{Certificates: donor.TLS.Certificates, NextProtos: []string{"h2"}}
	return start(tb, target, server), &tls.Config{RootCAs: roots, ServerName: "127.0.0.1"}
}

func start(tb testing.TB, target string, secure *tls.Config) *Relay {
	tb.Helper()
	r, err := Listen(tb.Context(), target, secure)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(r.Close)
	return r
}

// Listen relays until Close, for a caller that is no test. secure is nil for plain TCP.
func Listen(ctx context.Context, target string, secure *tls.Config) (*Relay, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	if secure != nil {
		listener = tls.NewListener(listener, secure)
	}
	r := &Relay{Addr: listener.Addr().String(), target: target, listener: listener}
	r.era, r.endEra = context.WithCancel(context.Background())
	r.pipes.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			r.accepted.Add(1)
			r.pipes.Go(func() { r.forward(client) })
		}
	})
	return r, nil
}

// Close ends the relay and its connections.
func (r *Relay) Close() {
	_ = r.listener.Close()
	r.Cut()
	r.pipes.Wait()
}

func (r *Relay) now() (_ state, era context.Context, target string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.state, r.era, r.target
}

func (r *Relay) forward(client net.Conn) {
	defer client.Close() //nolint:errcheck // either side may have closed it
	forgettings := r.forgettings.Load()
	state, era, target := r.now()
	if state == cut {
		return
	}
	server, err := new(net.Dialer).DialContext(era, "tcp", target)
	if err != nil {
		return
	}
	ctx, hangUp := context.WithCancel(era)
	defer hangUp()
	pipe := func(to, from net.Conn) {
		defer hangUp()
		for buffer := make([]byte, 32<<10); ; {
			n, err := from.Read(buffer)
			if state, _, _ := r.now(); state == forwarding && n > 0 && r.forgettings.Load() == forgettings {
				_, _ = to.Write(buffer[:n]) // the other pipe notices a failure
			}
			if err != nil {
				if from == server && r.forgettings.Load() != forgettings {
					<-ctx.Done() // The client does not learn that the server has given up either.
				}
				return
			}
		}
	}
	r.pipes.Go(func() { pipe(server, client) })
	r.pipes.Go(func() { pipe(client, server) })
	<-ctx.Done()
	_ = server.Close()
}

// Accepted counts the connections that have been made to the relay, open or not.
func (r *Relay) Accepted() int { return int(r.accepted.Load()) }

// Cut closes every connection, and each new one at once.
func (r *Relay) Cut() { r.change(cut) }

// Before starts a relay for the server in a URL, and returns the URL that leads through it.
func Before(tb testing.TB, serverURL string) (*Relay, string) {
	tb.Helper()
	address, err := url.Parse(serverURL)
	if err != nil {
		tb.Fatal(err)
	}
	r := Start(tb, address.Host)
	address.Host = r.Addr
	return r, address.String()
}

// SetDown is Cut or Restore, in the form of producertest.Broker's Outage.
func (r *Relay) SetDown(_ context.Context, down bool) error {
	if down {
		r.Cut()
	} else {
		r.Restore()
	}
	return nil
}

// Freeze discards all traffic and closes nothing.
func (r *Relay) Freeze() { r.change(frozen) }

// Forget drops all that is sent on the open connections, and does not close them, as a load balancer does that has lost
// its table. New ones work.
func (r *Relay) Forget() { r.forgettings.Add(1) }

// Restore closes what is left, and forwards new connections again.
func (r *Relay) Restore() { r.change(forwarding) }

// Redirect sends new connections to another host:port on loopback, as a changed DNS name does. Open ones stay.
func (r *Relay) Redirect(target string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.target = target
}

func (r *Relay) change(to state) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.state = to
	if to != frozen {
		r.endEra()
		r.era, r.endEra = context.WithCancel(context.Background())
	}
}
