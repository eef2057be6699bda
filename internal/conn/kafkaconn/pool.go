package kafkaconn

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/conn/connpool"
)

const (
	// socketsPerBroker is the most that a client opens: one for each kind of request.
	socketsPerBroker = 5
	// idleTime is long, since a broker remembers each new producer. A client closes its idle sockets sooner.
	idleTime = 5 * time.Minute
)

// A Pool borrows a client for each call, from those of the whole process. It is safe for concurrent use.
type Pool struct {
	settings   Settings
	compressor *Compressor
	shared     *connpool.Pool[*pooledClient]
	// own, if set, serves every call in place of those.
	own    *kgo.Client
	closed atomic.Bool
}

// A pooledClient compresses as its present borrower does.
type pooledClient struct {
	*kgo.Client
	compressor atomic.Pointer[Compressor]
}

func (c *pooledClient) Compress(
	dst *bytes.Buffer, src []byte, flags ...kgo.CompressFlag,
) ([]byte, kgo.CompressionCodecType) {
	return c.compressor.Load().Compress(dst, src, flags...)
}

// NewPool connects to nothing. optionsKey must be equal only for pools whose options are.
func (s Settings) NewPool(compressor *Compressor, optionsKey string, options ...kgo.Opt) *Pool {
	p := &Pool{settings: s, compressor: compressor}
	key := fmt.Sprintf("%q %q %q %q %q %v %s",
		optionsKey, s.ClientID, s.Mechanism, s.Username, s.Password, s.DialTimeout, connpool.TLSKey(s.TLS))
	if s.Custom != nil { // There is no telling whether two mechanisms sign in as the same user.
		key = fmt.Sprintf("%p", p)
	}
	p.shared = connpool.New(connpool.Config[*pooledClient]{
		Protocol: "kafka", Address: strings.Join(slices.Sorted(slices.Values(s.Brokers)), ", "), Key: key,
		Sockets: socketsPerBroker, IdleTime: idleTime,
		Open:  func(ctx context.Context) (*pooledClient, error) { return p.open(ctx, options) },
		Close: func(client *pooledClient) { client.Close() },
	})
	return p
}

// NewStreamPool is NewPool for a user that makes requests all the time. With a custom mechanism it has a client of its
// own, since to take turns would mean signing in again for each request.
func (s Settings) NewStreamPool(compressor *Compressor, optionsKey string, options ...kgo.Opt) (*Pool, error) {
	p := s.NewPool(compressor, optionsKey, options...)
	if s.Custom == nil {
		return p, nil
	}
	var err error
	p.own, err = s.NewClient(append(options, kgo.WithCompressor(compressor))...)
	return p, err
}

func (p *Pool) open(ctx context.Context, options []kgo.Opt) (_ *pooledClient, err error) {
	client := &pooledClient{}
	if client.Client, err = p.settings.NewClient(append(slices.Clip(options), kgo.WithCompressor(client))...); err != nil {
		return nil, err
	}
	if err := p.settings.Ping(ctx, client.Client); err != nil {
		client.Close()
		return nil, err
	}
	return client, nil
}

// Use lends work a client. If work fails, the client is closed, since it may go on trying by itself.
func (p *Pool) Use(ctx context.Context, work func(*kgo.Client) error) error {
	if p.own != nil {
		return work(p.own)
	}
	if p.closed.Load() {
		return kgo.ErrClientClosed
	}
	client, err := p.shared.Get(ctx)
	if err != nil {
		return err
	}
	client.compressor.Store(p.compressor)
	err = work(client.Client)
	_, answered := errors.AsType[*kerr.Error](err)
	switch {
	case p.closed.Load():
		p.shared.Discard(client)
	case err == nil:
		p.shared.Put(client)
	case answered || errors.Is(err, context.Canceled):
		p.shared.Discard(client)
	default:
		p.shared.DiscardWithIdle(client)
	}
	return err
}

// Ping checks that a client can be had, and that a broker accepts it.
func (p *Pool) Ping(ctx context.Context) error {
	return p.Use(ctx, func(client *kgo.Client) error { return p.settings.Ping(ctx, client) })
}

// Request implements [kmsg.Requestor].
func (p *Pool) Request(ctx context.Context, request kmsg.Request) (kmsg.Response, error) {
	return p.request(ctx, request, func(client *kgo.Client) kmsg.Requestor { return client })
}

// request keeps the client even after a failure. The client drops a bad connection by itself, and while one broker is
// down, its connections to the others are still good.
func (p *Pool) request(
	ctx context.Context, request kmsg.Request, to func(*kgo.Client) kmsg.Requestor,
) (response kmsg.Response, err error) {
	noClient := p.Use(ctx, func(client *kgo.Client) error {
		response, err = to(client).Request(ctx, request)
		return nil
	})
	return response, cmp.Or(noClient, err)
}

// A Broker makes a pool's requests of one broker.
type Broker struct {
	pool *Pool
	id   int
}

// Broker returns the broker with an ID.
func (p *Pool) Broker(id int) *Broker { return &Broker{p, id} }

// Request implements [kmsg.Requestor].
func (b *Broker) Request(ctx context.Context, request kmsg.Request) (kmsg.Response, error) {
	return b.pool.request(ctx, request, func(client *kgo.Client) kmsg.Requestor { return client.Broker(b.id) })
}

// CloseIdle ends the clients that this pool was the last to use.
func (p *Pool) CloseIdle() { p.shared.Close() }

// Close is CloseIdle, after which every call fails.
func (p *Pool) Close() {
	p.closed.Store(true)
	if p.own != nil {
		p.own.Close()
	}
	p.CloseIdle()
}
