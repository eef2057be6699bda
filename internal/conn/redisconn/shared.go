package redisconn

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/triggerd/triggerd/internal/conn/connpool"
)

const idleTime = 30 * time.Second

// A Shared is a client that borrows a connection for each command or pipeline, from those of the whole process. It is
// not for transactions, or for commands that block.
type Shared struct {
	// Client never connects. Its hook passes every call to a borrowed client, which has one connection.
	*redis.Client
	pool      *connpool.Pool[*redis.Client]
	open      context.Context
	interrupt context.CancelFunc
}

// NewShared returns a client that behaves as that of [Settings.NewClient] does.
func (s Settings) NewShared() (*Shared, error) {
	options, err := s.options()
	if err != nil {
		return nil, err
	}
	shared := &Shared{Client: redis.NewClient(options), pool: connpool.New(connpool.Config[*redis.Client]{
		Protocol: "redis", Address: options.Addr, IdleTime: idleTime,
		Key:   fmt.Sprintf("%q %q %q %v %s", s.URL, s.Username, s.Password, s.Timeout, connpool.TLSKey(s.TLS)),
		Open:  func(context.Context) (*redis.Client, error) { return s.NewClient() },
		Close: func(client *redis.Client) { _ = client.Close() }, // It fails only if it is closed already.
	})}
	shared.open, shared.interrupt = context.WithCancel(context.Background())
	shared.AddHook(borrowing{shared})
	return shared, nil
}

// Close interrupts the client's calls, and no other client's.
func (s *Shared) Close() error {
	s.interrupt()
	s.pool.Close()
	return s.Client.Close()
}

func (s *Shared) use(ctx context.Context, call func(*redis.Client) error) error {
	if s.open.Err() != nil {
		return redis.ErrClosed
	}
	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.open, cancel)()
	client, err := s.pool.Get(waiting)
	if err != nil {
		return err
	}
	spare := context.AfterFunc(s.open, func() { _ = client.Close() })
	err = call(client)
	_, answered := errors.AsType[redis.Error](err)
	switch {
	case !spare() || s.open.Err() != nil:
		s.pool.Discard(client)
	case err == nil || answered || errors.Is(err, context.Canceled):
		s.pool.Put(client)
	default:
		s.pool.DiscardWithIdle(client)
	}
	return err
}

// borrowing is the hook of a [Shared].
type borrowing struct{ shared *Shared }

func (borrowing) DialHook(next redis.DialHook) redis.DialHook { return next }

func (b borrowing) ProcessHook(redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, command redis.Cmder) error {
		return b.shared.use(ctx, func(client *redis.Client) error { return client.Process(ctx, command) })
	}
}

func (b borrowing) ProcessPipelineHook(redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, commands []redis.Cmder) error {
		sent := false
		err := b.shared.use(ctx, func(client *redis.Client) error {
			sent = true
			pipeline := client.Pipeline()
			_ = pipeline.BatchProcess(ctx, commands...) // It only queues them.
			_, err := pipeline.Exec(ctx)
			return err
		})
		if !sent { // Callers read each command's own result.
			for _, command := range commands {
				command.SetErr(err)
			}
		}
		return err
	}
}
