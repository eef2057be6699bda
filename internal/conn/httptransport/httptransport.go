// Package httptransport makes HTTP requests to one server, through renewed certificates and dead connections.
package httptransport

import (
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/triggerd/triggerd/auth/tlsfiles"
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

// A Transport is an [http.RoundTripper] that starts afresh when its connections can no longer be trusted. It is safe
// for concurrent use, and starts nothing until its first request.
type Transport struct {
	secure *tls.Config

	mu sync.Mutex
	// pool has the connections for new requests. It is nil until one is made.
	pool       *http.Transport
	tlsVersion int // of the files that pool was made with
	onlyHTTP1  bool
}

// New returns a transport. A nil tls.Config uses the system's authorities.
func New(secure *tls.Config) *Transport { return &Transport{secure: secure.Clone()} }

// RoundTrip implements [http.RoundTripper].
func (t *Transport) RoundTrip(request *http.Request) (*http.Response, error) {
	pool := t.currentPool()
	response, err := pool.RoundTrip(request)
	switch {
	case err == nil:
	case request.Context().Err() != nil:
		// A load balancer that has forgotten one connection has usually forgotten the idle ones too. And HTTP/2 would
		// send the next request down the very same one.
		t.retire(pool, false)
	case pool.Protocols.HTTP2() && strings.Contains(err.Error(), "HTTP_1_1_REQUIRED"): // The error's type is private.
		// This is how IIS says that it wants to renegotiate, which HTTP/2 forbids. It has not processed the request.
		t.retire(pool, true)
		return t.repeat(request, err)
	}
	return response, err
}

// repeat sends a request again, or returns its first error if the body cannot be read twice.
func (t *Transport) repeat(request *http.Request, first error) (*http.Response, error) {
	again := request.Clone(request.Context())
	if request.Body != nil && request.Body != http.NoBody {
		if request.GetBody == nil {
			return nil, first
		}
		var err error
		if again.Body, err = request.GetBody(); err != nil {
			return nil, err
		}
	}
	return t.RoundTrip(again)
}

// currentPool replaces the pool after a renewal. A server may refuse requests on a connection whose client certificate
// has since expired, and yet keep that connection open.
func (t *Transport) currentPool() *http.Transport {
	version := tlsfiles.Version(t.secure)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.pool != nil && version <= t.tlsVersion {
		return t.pool
	}
	if t.pool != nil {
		t.pool.CloseIdleConnections()
	}
	t.pool, t.tlsVersion = t.newPool(), version
	return t.pool
}

func (t *Transport) newPool() *http.Transport {
	secure := tlsfiles.Current(t.secure)
	if secure == nil {
		secure = new(tls.Config)
	}
	// Some servers ask for the client's certificate only once they have seen a request's path. Go refuses a change of
	// the server's certificate in a renegotiation.
	if secure.Renegotiation == tls.RenegotiateNever {
		secure.Renegotiation = tls.RenegotiateFreelyAsClient
	}
	protocols := new(http.Protocols)
	protocols.SetHTTP1(true)
	protocols.SetHTTP2(!t.onlyHTTP1)
	return &http.Transport{
		Proxy:           http.ProxyFromEnvironment,
		DialContext:     (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		TLSClientConfig: secure, TLSHandshakeTimeout: 10 * time.Second, Protocols: protocols,
		// Pings find a dead connection before a request with a long timeout would.
		HTTP2: &http.HTTP2Config{SendPingTimeout: 15 * time.Second, PingTimeout: 15 * time.Second},
		// Each concurrent request keeps its connection.
		MaxIdleConnsPerHost: 1024, IdleConnTimeout: 90 * time.Second,
		MaxResponseHeaderBytes: 1 << 20, DisableCompression: true,
	}
}

// retire sends no more requests to a pool. Those under way finish, and their connections then close when idle.
func (t *Transport) retire(pool *http.Transport, onlyHTTP1 bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.pool == pool || onlyHTTP1 && !t.onlyHTTP1 && t.pool != nil {
		t.pool.CloseIdleConnections()
		t.pool = nil
	}
	t.onlyHTTP1 = t.onlyHTTP1 || onlyHTTP1
	pool.CloseIdleConnections()
}

// CloseIdleConnections ends the connections that are not in use.
func (t *Transport) CloseIdleConnections() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.pool != nil {
		t.pool.CloseIdleConnections()
	}
}
