package webhook_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"github.com/triggerd/triggerd/auth/tlsfiles"
	"github.com/triggerd/triggerd/internal/testing/certtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/internal/testing/testserver"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/webhook"
)

func openWith(t *testing.T, secret *certtest.Secret, address string) *webhook.Sink {
	t.Helper()
	secure, err := tlsfiles.Load(tlsfiles.Files{CA: secret.CA, Cert: secret.Cert, Key: secret.Key})
	must(t, err)
	return open(t, webhook.Config{URL: "https://" + address, TLS: secure})
}

// serveTLS starts a server, and returns its address.
func serveTLS(t *testing.T, server *httptest.Server, secure *tls.Config) string {
	t.Helper()
	server.Listener = tls.NewListener(server.Listener, secure)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.Start()
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func TestARenewalReplacesConnectionsThatTheServerKeepsOpen(t *testing.T) {
	for _, protocol := range []string{"http/1.1", "h2"} {
		t.Run(protocol, func(t *testing.T) {
			t.Parallel()
			secret := certtest.New(t)
			server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if !secret.IsCurrent(r.TLS) || r.TLS.NegotiatedProtocol != protocol {
					w.WriteHeader(http.StatusForbidden)
				}
			}))
			s := openWith(t, secret, serveTLS(t, server, secret.Server(protocol)))
			must(t, deliver(t, s, sinktest.Events(1)...))
			secret.Renew()
			readertest.Eventually(t, func() error { return deliver(t, s, sinktest.Events(1)...) })
		})
	}
}

func TestOneTimeoutGivesUpEveryDeadConnection(t *testing.T) {
	for _, protocol := range []string{"http/1.1", "h2"} {
		t.Run(protocol, func(t *testing.T) {
			const connections = 4
			secret := certtest.New(t)
			var arrived atomic.Int64
			together := make(chan struct{})
			server := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
				if arrived.Add(1) == connections {
					close(together)
				}
				<-together
			}))
			network := relay.Start(t, serveTLS(t, server, secret.Server(protocol)))
			s := openWith(t, secret, network.Addr)
			var deliveries sync.WaitGroup
			for _, event := range sinktest.Events(connections) {
				deliveries.Go(func() {
					if err := deliver(t, s, event); err != nil {
						t.Error(err)
					}
				})
			}
			deliveries.Wait()

			network.Forget()
			ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
			defer cancel()
			if s.Deliver(ctx, &sink.Batch{Events: []persist.Event{sinktest.Event("", "1")}}) == nil {
				t.Fatal("a dead connection delivered")
			}
			must(t, deliver(t, s, sinktest.Events(1)...))
		})
	}
}

func TestAServerThatRequiresHTTP1GetsIt(t *testing.T) {
	secret := certtest.New(t)
	var delivered, refused atomic.Int64
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); len(body) > 0 {
			delivered.Add(1)
		}
	}))
	server.Config.TLSNextProto = map[string]func(*http.Server, *tls.Conn, http.Handler){
		"h2": func(_ *http.Server, conn *tls.Conn, _ http.Handler) {
			_, err := io.CopyN(io.Discard, conn, int64(len(http2.ClientPreface)))
			frames := http2.NewFramer(conn, conn)
			for err = errors.Join(err, frames.WriteSettings()); err == nil; {
				var frame http2.Frame
				frame, err = frames.ReadFrame()
				if request, ok := frame.(*http2.HeadersFrame); ok {
					refused.Add(1)
					err = frames.WriteRSTStream(request.StreamID, http2.ErrCodeHTTP11Required)
				}
			}
		},
	}
	must(t, deliver(t, openWith(t, secret, serveTLS(t, server, secret.Server("h2", "http/1.1"))), sinktest.Events(3)...))
	if delivered.Load() != 3 || refused.Load() != 1 {
		t.Errorf("%d were delivered, after %d refusals", delivered.Load(), refused.Load())
	}
}

// Go's server cannot renegotiate. OpenSSL's does when "R" is typed, and sends anything else to the client.
func TestAServerMayAskForTheCertificateByRenegotiating(t *testing.T) {
	secret := certtest.New(t)
	ctx, cancel := context.WithTimeout(t.Context(), sinktest.Patience)
	defer cancel()
	server := exec.CommandContext(ctx, testserver.Require(t, "openssl", "install OpenSSL"), "s_server", "-tls1_2",
		"-accept", "127.0.0.1:0", "-cert", secret.Cert, "-key", secret.Key, "-CAfile", secret.CA)
	keyboard, inErr := server.StdinPipe()
	screen, outErr := server.StdoutPipe()
	server.Stderr = server.Stdout
	must(t, errors.Join(inErr, outErr, server.Start()))
	t.Cleanup(func() { _ = server.Wait() }) // The context kills it.
	lines := bufio.NewScanner(screen)
	await := func(text string) (rest string) {
		t.Helper()
		for lines.Scan() {
			if _, rest, found := strings.Cut(lines.Text(), text); found {
				return rest
			}
		}
		t.Fatalf("OpenSSL never printed %q", text)
		return ""
	}

	s, outcome := openWith(t, secret, await("ACCEPT ")), make(chan error, 1)
	go func() { outcome <- deliver(t, s, sinktest.Events(1)...) }()
	await("Idempotency-Key")
	_, err := io.WriteString(keyboard, "R\n")
	must(t, err)
	await("verify return:1") // of the client's certificate
	_, err = io.WriteString(keyboard, "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
	must(t, errors.Join(err, <-outcome))
}
