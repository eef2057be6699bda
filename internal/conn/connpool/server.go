package connpool

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
)

// defaultLimit is in sockets for each server.
const defaultLimit = 100

var (
	// mu guards these, and every server and user. No connection is opened or closed under it.
	mu sync.Mutex
	// servers has those with a connection, a request or a stated limit.
	servers      = map[serverName]*server{}
	processLimit int
)

// SetLimit sets the sockets for each server that has no [OwnLimit]. Zero is the default.
func SetLimit(limit int) {
	mu.Lock()
	defer mu.Unlock()
	processLimit = max(limit, 0)
	for _, s := range servers {
		s.grant()
	}
}

type serverName struct{ protocol, address string }

// A server shares out the places for connections to one address.
//
// A free place goes to the waiting user that holds the fewest, and the last quarter only to users that hold none. So a
// user whose calls hang cannot keep the others waiting.
type server struct {
	name     serverName
	stating  []*user     // those whose OwnLimit gives a number
	peak     int         // the most places that one user has held and asked for at once
	reserved int         // places that users hold, whether or not they have connected yet
	idle     []*idleConn // the longest idle first
	waiting  []*request
}

type user struct {
	server   serverName
	key      string
	sockets  int
	ownLimit *OwnLimit

	held, waiting int
	closed        bool
}

// A request is for one place.
type request struct {
	user    *user
	granted chan struct{}
}

type idleConn struct {
	conn    any
	close   func()
	keepFor time.Duration
	user    *user // the last to have it
	expiry  *time.Timer
}

// lock returns the user's server, which the caller must unlock.
func (u *user) lock() *server {
	mu.Lock()
	s := servers[u.server]
	if s == nil {
		s = &server{name: u.server}
		servers[u.server] = s
	}
	return s
}

func (s *server) unlock() {
	if s.reserved+len(s.idle)+len(s.waiting)+len(s.stating) == 0 {
		delete(servers, s.name)
	}
	mu.Unlock()
}

// places is the server's limit. All its users speak one protocol, so any of them gives the same answer.
func (s *server) places(u *user) int {
	switch {
	case u.ownLimit != nil:
		highest := 0
		for _, other := range s.stating {
			highest = max(highest, other.ownLimit.Given)
		}
		return cmp.Or(highest, u.ownLimit.Default)
	case processLimit > 0:
		return max(processLimit/u.sockets, 1)
	}
	// The default must not keep a sink from the concurrency that it was given.
	return max(defaultLimit/u.sockets, 2*s.peak)
}

func (u *user) stateLimit() {
	if u.ownLimit == nil || u.ownLimit.Given == 0 {
		return
	}
	s := u.lock()
	defer s.unlock()
	s.stating = append(s.stating, u)
	s.grant()
}

// leave returns the connections to close.
func (u *user) leave() []*idleConn {
	s := u.lock()
	defer s.unlock()
	u.closed = true
	s.stating = slices.DeleteFunc(s.stating, func(other *user) bool { return other == u })
	s.grant()
	return s.removeIdle(func(idle *idleConn) bool { return idle.user == u })
}

// reserve waits for a place, which the user must give back with release.
func (u *user) reserve(ctx context.Context) error {
	r := &request{user: u, granted: make(chan struct{})}
	s := u.lock()
	u.closed = false
	u.waiting++
	s.peak, s.waiting = max(s.peak, u.held+u.waiting), append(s.waiting, r)
	s.grant()
	s.unlock()
	if chans.IsClosed(r.granted) {
		return nil
	}

	// In a long queue every call would otherwise begin just before its deadline, and be cut off after it was sent.
	if deadline, limited := ctx.Deadline(); limited && u.ownLimit == nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Until(deadline)/2)
		defer cancel()
	}
	err := chans.Receive(ctx, r.granted)

	s = u.lock()
	defer s.unlock()
	if chans.IsClosed(r.granted) {
		return nil
	}
	u.waiting--
	s.waiting = slices.DeleteFunc(s.waiting, func(other *request) bool { return other == r })
	setting := "max_connections"
	if u.ownLimit != nil {
		setting = u.ownLimit.Setting
	}
	return fmt.Errorf("waiting for one of the %d connections to %s, which %s sets: %w",
		s.places(u)*u.sockets, s.name.address, setting, err)
}

func (s *server) grant() {
	for len(s.waiting) > 0 {
		places := s.places(s.waiting[0].user)
		free, keptBack := places-s.reserved, (places+2)/4
		if free <= 0 {
			return
		}
		// Of equals, this is the first to have asked.
		r := slices.MinFunc(s.waiting, func(a, b *request) int { return a.user.held - b.user.held })
		if r.user.held > 0 && free <= keptBack {
			return
		}
		at := slices.Index(s.waiting, r)
		s.waiting = slices.Delete(s.waiting, at, at+1)
		s.reserved++
		r.user.held++
		r.user.waiting--
		close(r.granted)
	}
}

// takeIdle returns the idle connection that fits best. If there is none, it returns those that must be closed to make
// room for a new one.
func (u *user) takeIdle(fit func(any) int) (best *idleConn, surplus []*idleConn) {
	s := u.lock()
	defer s.unlock()
	// Of equals, the one that was used last is taken, so that any which are not needed expire.
	bestFit := 0
	for _, idle := range s.idle {
		if idle.user.key == u.key && fit(idle.conn) >= bestFit {
			best, bestFit = idle, fit(idle.conn)
		}
	}
	if best != nil {
		s.removeIdle(func(idle *idleConn) bool { return idle == best })
		return best, nil
	}
	excess := s.reserved + len(s.idle) - s.places(u)
	return nil, s.removeIdle(func(*idleConn) bool {
		excess--
		return excess >= 0
	})
}

// release gives back a place, with its connection if it has one.
func (u *user) release(conn *idleConn) {
	s := u.lock()
	defer s.unlock()
	switch {
	case conn == nil:
	case !u.closed && s.reserved <= s.places(u):
		conn.user = u
		conn.expiry = time.AfterFunc(conn.keepFor, func() {
			closeAll(u.removeIdle(func(idle *idleConn) bool { return idle == conn }))
		})
		s.idle = append(s.idle, conn)
	default:
		mu.Unlock() // The place is still reserved, so the server is not forgotten meanwhile.
		conn.close()
		mu.Lock()
	}
	s.reserved--
	u.held--
	s.grant()
}

func (u *user) removeIdle(chosen func(*idleConn) bool) []*idleConn {
	s := u.lock()
	defer s.unlock()
	return s.removeIdle(chosen)
}

// removeIdle asks about each idle connection once, in order, and returns those that were chosen.
func (s *server) removeIdle(chosen func(*idleConn) bool) (removed []*idleConn) {
	kept := s.idle[:0]
	for _, conn := range s.idle {
		if chosen(conn) {
			conn.expiry.Stop()
			removed = append(removed, conn)
		} else {
			kept = append(kept, conn)
		}
	}
	clear(s.idle[len(kept):])
	s.idle = kept
	return removed
}
