package mongodb

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"regexp"
	"time"

	"go.mongodb.org/mongo-driver/v2/mongo"

	"github.com/triggerd/triggerd/auth/tlsfiles"
	"github.com/triggerd/triggerd/internal/conn/connpool"
)

const (
	// socketsPerMember is what a client opens: one to write with, and two to watch the member.
	socketsPerMember = 3
	idleTime         = 30 * time.Second
	// leaveTimeout bounds telling the server that a client's sessions have ended, which is only a courtesy.
	leaveTimeout = 100 * time.Millisecond
)

// A client serves one delivery at a time.
type client struct {
	*mongo.Client
	// The driver takes the TLS files once, when a client is made. tlsVersion is the version of secure at that time.
	secure     *tls.Config
	tlsVersion int
}

var errRenewed = errors.New("the TLS files have been renewed")

func (c Config) newPool() *connpool.Pool[*client] {
	return connpool.New(connpool.Config[*client]{
		Protocol: "mongodb", Address: hostsInURL.FindStringSubmatch(c.URL)[1], Key: c.URL + " " + connpool.TLSKey(c.TLS),
		Sockets: socketsPerMember, IdleTime: idleTime,
		Open: c.connect, Close: (*client).close,
		Prepare: func(_ context.Context, idle *client) error {
			if tlsfiles.Version(idle.secure) != idle.tlsVersion {
				return errRenewed
			}
			return nil
		},
	})
}

// hostsInURL is for a URL that unambiguousURL has matched.
var hostsInURL = regexp.MustCompile(`://(?:[^@/?]*@)?([^/?]+)`)

func (c *client) close() {
	ctx, cancel := context.WithTimeout(context.Background(), leaveTimeout)
	defer cancel()
	_ = c.Disconnect(ctx) // The driver closes its connections even if it cannot take leave of the server.
}

func (c Config) connect(context.Context) (*client, error) {
	version := tlsfiles.Version(c.TLS)
	o := c.options()
	if err := o.Validate(); err != nil {
		if lookup, ok := errors.AsType[*net.DNSError](err); ok {
			return nil, lookup
		}
		return nil, fmt.Errorf("url: %w", errMalformedURL) // the driver's own words may quote it
	}
	connected, err := mongo.Connect(o)
	return &client{connected, c.TLS, version}, err
}

// giveBack keeps a client unless the server did not answer it. A new one also reads the TLS files that the URL names,
// in case their renewal is the cause.
func (s *Sink) giveBack(c *client, result error) {
	_, answered := errors.AsType[mongo.ServerError](result)
	if result == nil || answered && !mongo.IsNetworkError(result) && !mongo.IsTimeout(result) {
		s.clients.Put(c)
	} else {
		s.clients.DiscardWithIdle(c)
	}
}
