// Package httptransport makes HTTP requests through renewed certificates and dead connections, within the process's
// limit on connections to each server.
package httptransport

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"

	"github.com/triggerd/triggerd/internal/conn/connpool"
)

// ParseURL reads an http or https URL. Its errors never quote it.
func ParseURL(text string) (*url.URL, error) {
	text = strings.TrimSpace(text)
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || strings.Contains(text, " ") {
		return nil, errors.New("want http://host/path or https://host/path, with any spaces percent-encoded")
	}
	// Part of a password with a bare / ? or # in it would be taken for the host, which errors do show.
	if (u.User != nil || strings.Contains(u.Host, ":")) && strings.Contains(u.RequestURI()+u.Fragment, "@") {
		return nil, errors.New("has an @ after the host; write that as %40, and percent-encode / ? and # in a password")
	}
	if port, err := strconv.ParseUint(u.Port(), 10, 16); u.Port() != "" && (err != nil || port == 0) {
		return nil, errors.New("the port is not between 1 and 65535")
	}
	return u, nil
}

// A Transport is an [http.RoundTripper] that borrows a connection for each request, until the response's body is
// closed. It is safe for concurrent use, and starts nothing until its first request.
type Transport struct {
	secure *tls.Config
	tlsKey string
	// given keeps the configuration that tlsKey may name by its address.
	given *tls.Config
	own   *connection

	mu    sync.Mutex
	pools map[origin]*connpool.Pool[*connection]
}

type origin struct{ scheme, host string }

// New returns a transport. A nil tls.Config uses the system's authorities.
func New(secure *tls.Config) *Transport {
	t := &Transport{
		secure: secure.Clone(), tlsKey: connpool.TLSKey(secure), given: secure,
		pools: map[origin]*connpool.Pool[*connection]{},
	}
	t.own = &connection{secure: t.secure}
	return t
}

type ownConnectionKey struct{}

// OnOwnConnection marks a request that goes over the one connection which its transport has outside the limit. That is
// for a long poll, which would keep a shared one from the others for as long as its stream runs.
func OnOwnConnection(ctx context.Context) context.Context {
	return context.WithValue(ctx, ownConnectionKey{}, true)
}

// RoundTrip implements [http.RoundTripper].
func (t *Transport) RoundTrip(request *http.Request) (*http.Response, error) {
	ctx := request.Context()
	if ctx.Value(ownConnectionKey{}) != nil {
		return t.own.RoundTrip(request)
	}
	pool := t.poolFor(request.URL)
	conn, err := pool.Get(ctx)
	if err != nil {
		if request.Body != nil {
			_ = request.Body.Close() // The contract of RoundTrip asks for it.
		}
		return nil, err
	}
	response, err := conn.RoundTrip(request)
	switch {
	case err == nil:
		response.Body = &lentBody{response.Body, sync.OnceFunc(func() { pool.Put(conn) })}
	case ctx.Err() != nil:
		pool.DiscardWithIdle(conn)
	default:
		pool.Discard(conn)
	}
	return response, err
}

type lentBody struct {
	io.ReadCloser
	giveBack func()
}

func (b *lentBody) Close() error {
	defer b.giveBack()
	return b.ReadCloser.Close()
}

func (t *Transport) poolFor(u *url.URL) *connpool.Pool[*connection] {
	t.mu.Lock()
	defer t.mu.Unlock()
	at := origin{u.Scheme, u.Host}
	if t.pools[at] == nil {
		port, key := cmp.Or(u.Port(), "80"), u.Scheme
		if u.Scheme == "https" {
			port, key = cmp.Or(u.Port(), "443"), u.Scheme+t.tlsKey
		}
		t.pools[at] = connpool.New(connpool.Config[*connection]{
			Protocol: "http", Address: net.JoinHostPort(strings.ToLower(u.Hostname()), port), Key: key, IdleTime: idleTime,
			Open:  func(context.Context) (*connection, error) { return &connection{secure: t.secure}, nil },
			Close: (*connection).close,
		})
	}
	return t.pools[at]
}

// CloseIdleConnections ends the connections that this transport used last, and that are not in use.
func (t *Transport) CloseIdleConnections() {
	t.own.close()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, pool := range t.pools {
		pool.Close()
	}
}
