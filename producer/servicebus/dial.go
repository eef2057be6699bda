package servicebus

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"strconv"
	"sync"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/triggerd/triggerd/auth/tlsfiles"
)

// openConn is the SDK's hook for WebSockets, which is its only way to be given a connection.
func (c Config) openConn(ctx context.Context, args azservicebus.NewWebSocketConnArgs) (conn net.Conn, err error) {
	if custom := c.ClientOptions.NewWebSocketConn; custom != nil {
		conn, err = custom(ctx, args)
	} else {
		conn, err = c.dialTCP(ctx)
	}
	if err != nil {
		return nil, err
	}
	return newDecodableConn(conn), nil
}

// dialTCP connects as the SDK would by itself.
func (c Config) dialTCP(ctx context.Context) (net.Conn, error) {
	emulated, _ := strconv.ParseBool(c.part("UseDevelopmentEmulator")) // Validate has refused any other word.
	address := cmp.Or(c.ClientOptions.CustomEndpoint, c.host())
	if _, _, err := net.SplitHostPort(address); err != nil && emulated {
		address += ":5672"
	} else if err != nil {
		address += ":5671"
	}
	if emulated {
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	}

	secure := new(tls.Config)
	if c.ClientOptions.TLSConfig != nil {
		secure = tlsfiles.Current(c.ClientOptions.TLSConfig)
	}
	// The certificate is the namespace's, also behind a custom endpoint.
	name, _, err := net.SplitHostPort(c.host())
	if err != nil {
		name = c.host()
	}
	secure.ServerName = cmp.Or(secure.ServerName, name)
	return (&tls.Dialer{Config: secure}).DialContext(ctx, "tcp", address)
}

// A tokenCache is one connection's credential. The SDK asks for a token for every link that it opens, and without a
// deadline. With sessions that is several times a second, and some credentials run a program for each.
type tokenCache struct {
	connection *connection

	mu      sync.Mutex
	token   azcore.AccessToken
	renewAt time.Time
}

// GetToken implements [azcore.TokenCredential]. The SDK always asks for the same scope.
func (t *tokenCache) GetToken(_ context.Context, options policy.TokenRequestOptions) (azcore.AccessToken, error) {
	c := t.connection
	ctx, cancel := context.WithTimeout(c.alive, c.options.RequestTimeout)
	defer cancel()
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Now().Before(t.renewAt) {
		return t.token, nil
	}
	token, err := c.config.Credential.GetToken(ctx, options)
	if err == nil {
		t.token, t.renewAt = token, time.Now().Add(time.Until(token.ExpiresOn)/2)
	}
	return token, err
}
