// Package connpool shares connections among the sources and sinks of a process, within one limit for each server.
//
// A connection is lent to one call at a time. It may be a whole client of an SDK, which that call can then interrupt or
// throw away without harm to any other. A caller must not ask for a second while it holds one from the same server.
package connpool

import (
	"context"
	"fmt"
	"time"
)

// Config describes one user's connections, of type C.
type Config[C any] struct {
	// Protocol and Address name the server. The address is shown in errors.
	Protocol, Address string
	// Key is equal for users of a server that can use one another's connections. Others take turns within the limit.
	Key string
	// Sockets is the most that one C opens to a server. The default is 1.
	Sockets int
	// IdleTime is how long a connection that this user gave back is kept.
	IdleTime time.Duration
	// OwnLimit, if set, takes the place of the process's limit.
	OwnLimit *OwnLimit

	Open  func(context.Context) (C, error)
	Close func(C)
	// Fit, if set, ranks the idle connections that have the Key. One below zero is not taken. It must not block.
	Fit func(C) int
	// Prepare, if set, checks a connection that has been idle. If it fails, that one is closed and another is tried.
	Prepare func(context.Context, C) error
}

// An OwnLimit is for a protocol whose users each may state a limit.
type OwnLimit struct {
	// Given is zero if this user states none. The highest of a server's users counts, or else Default.
	Given, Default int
	// Setting says where to change it.
	Setting string
}

// A Pool is one user's access to a server. It is safe for concurrent use.
type Pool[C any] struct {
	config Config[C]
	user   user
}

// New connects to nothing.
func New[C any](c Config[C]) *Pool[C] {
	p := &Pool[C]{config: c, user: user{
		server: serverName{c.Protocol, c.Address}, key: c.Key, sockets: max(c.Sockets, 1), ownLimit: c.OwnLimit,
	}}
	p.user.stateLimit()
	return p
}

// Get lends a connection, which the caller must pass to [Pool.Put] or [Pool.Discard].
func (p *Pool[C]) Get(ctx context.Context) (conn C, err error) {
	if err := p.user.reserve(ctx); err != nil {
		return conn, err
	}
	if conn, err = p.fill(ctx); err != nil {
		p.user.release(nil)
	}
	return conn, err
}

// fill finds a connection for the place that has been reserved.
func (p *Pool[C]) fill(ctx context.Context) (none C, _ error) {
	for {
		found, surplus := p.user.takeIdle(p.fit)
		closeAll(surplus)
		if found == nil {
			return p.config.Open(ctx)
		}
		conn := found.conn.(C)
		if p.config.Prepare == nil || p.config.Prepare(ctx, conn) == nil {
			return conn, nil
		}
		found.close()
		if ctx.Err() != nil {
			return none, fmt.Errorf("%s did not answer: %w", p.config.Address, ctx.Err())
		}
	}
}

func (p *Pool[C]) fit(conn any) int {
	if p.config.Fit == nil {
		return 0
	}
	return p.config.Fit(conn.(C))
}

// Put gives back a connection that is fit for the next call.
func (p *Pool[C]) Put(conn C) {
	p.user.release(&idleConn{conn: conn, close: func() { p.config.Close(conn) }, keepFor: p.config.IdleTime})
}

// Discard closes a connection that was lent.
func (p *Pool[C]) Discard(conn C) {
	p.config.Close(conn)
	p.user.release(nil)
}

// DiscardWithIdle is Discard for a connection that went silent. It also closes the idle ones with the same Key, since a
// load balancer that has forgotten one has usually forgotten them all, and each would cost a call its timeout.
func (p *Pool[C]) DiscardWithIdle(conn C) {
	closeAll(p.user.removeIdle(func(idle *idleConn) bool { return idle.user.key == p.user.key }))
	p.Discard(conn)
}

// Close ends the idle connections that this user was the last to have, and those that it has now when they come back.
// A later Get opens the pool again.
func (p *Pool[C]) Close() { closeAll(p.user.leave()) }

func closeAll(conns []*idleConn) {
	for _, conn := range conns {
		conn.close()
	}
}
