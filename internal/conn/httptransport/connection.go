package httptransport

import (
	"crypto/tls"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/triggerd/triggerd/auth/tlsfiles"
)

const idleTime = 90 * time.Second

// A connection has one socket at most, and starts afresh when that can no longer be trusted.
type connection struct {
	secure *tls.Config

	mu sync.Mutex
	// transport has the socket for new requests. It is nil until one is made.
	transport  *http.Transport
	tlsVersion int // of the files that transport was made with
	onlyHTTP1  bool
}

// RoundTrip implements [http.RoundTripper].
func (c *connection) RoundTrip(request *http.Request) (*http.Response, error) {
	transport := c.currentTransport()
	response, err := transport.RoundTrip(request)
	switch {
	case err == nil:
	case request.Context().Err() != nil:
		// HTTP/2 would send the next request down the same socket, which may be dead.
		c.retire(transport, false)
	case transport.Protocols.HTTP2() && strings.Contains(err.Error(), "HTTP_1_1_REQUIRED"): // The error's type is private.
		// This is how IIS says that it wants to renegotiate, which HTTP/2 forbids. It has not processed the request.
		c.retire(transport, true)
		return c.repeat(request, err)
	}
	return response, err
}

// repeat sends a request again, or returns its first error if the body cannot be read twice.
func (c *connection) repeat(request *http.Request, first error) (*http.Response, error) {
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
	return c.RoundTrip(again)
}

// currentTransport replaces the transport after a renewal. A server may refuse requests on a connection whose client
// certificate has since expired, and yet keep that connection open.
func (c *connection) currentTransport() *http.Transport {
	version := tlsfiles.Version(c.secure)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.transport != nil && version <= c.tlsVersion {
		return c.transport
	}
	if c.transport != nil {
		c.transport.CloseIdleConnections()
	}
	c.transport, c.tlsVersion = c.newTransport(), version
	return c.transport
}

func (c *connection) newTransport() *http.Transport {
	secure := tlsfiles.Current(c.secure)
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
	protocols.SetHTTP2(!c.onlyHTTP1)
	return &http.Transport{
		Proxy:           http.ProxyFromEnvironment,
		DialContext:     (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		TLSClientConfig: secure, TLSHandshakeTimeout: 10 * time.Second, Protocols: protocols,
		// Pings find a dead connection before a request with a long timeout would.
		HTTP2:           &http.HTTP2Config{SendPingTimeout: 15 * time.Second, PingTimeout: 15 * time.Second},
		MaxConnsPerHost: 1, IdleConnTimeout: idleTime,
		MaxResponseHeaderBytes: 1 << 20, DisableCompression: true,
	}
}

// retire sends no more requests to a transport. Those under way finish, and their connections then close when idle.
func (c *connection) retire(transport *http.Transport, onlyHTTP1 bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.transport == transport || onlyHTTP1 && !c.onlyHTTP1 && c.transport != nil {
		c.transport.CloseIdleConnections()
		c.transport = nil
	}
	c.onlyHTTP1 = c.onlyHTTP1 || onlyHTTP1
	transport.CloseIdleConnections()
}

func (c *connection) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.transport != nil {
		c.transport.CloseIdleConnections()
	}
}
