package mongodb

import (
	"context"
	"errors"
	"fmt"
	"net"
	"regexp"
	"time"

	"go.mongodb.org/mongo-driver/v2/mongo"

	"github.com/triggerd/triggerd/auth/tlsfiles"
)

// tlsFileOption matches an option of the URL that names a certificate or key file.
var tlsFileOption = regexp.MustCompile(`(?i)[?&;](tls|ssl)\w*File=`)

// currentClient returns a client that has the present TLS files. The driver takes those once, when a client is made.
// A delivery that is still using the old client fails as in an outage, and is repeated.
func (s *Sink) currentClient(ctx context.Context) (*mongo.Client, error) {
	version := int64(tlsfiles.Version(s.config.TLS))
	if s.tlsVersion.Swap(version) != version {
		s.dropClient(ctx)
	}
	return s.client.Get(s.connect)
}

// noteOutage has the next client read the TLS files that the URL names, in case their renewal is the cause.
func (s *Sink) noteOutage(ctx context.Context) {
	if s.config.TLS == nil && tlsFileOption.MatchString(s.config.URL) {
		s.dropClient(ctx)
	}
}

func (s *Sink) dropClient(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_ = s.Close(ctx) // The driver closes its connections even if it cannot take leave of the server.
}

func (s *Sink) connect() (*mongo.Client, error) {
	o := s.config.options()
	if err := o.Validate(); err != nil {
		if lookup, ok := errors.AsType[*net.DNSError](err); ok {
			return nil, lookup
		}
		return nil, fmt.Errorf("url: %w", errMalformedURL) // the driver's own words may quote it
	}
	return mongo.Connect(o)
}
