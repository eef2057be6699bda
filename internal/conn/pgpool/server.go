package pgpool

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
)

// servers has those with an open client, by address. Its mutex is taken before a server's.
var servers = struct {
	sync.Mutex
	byAddress map[string]*server
}{byAddress: map[string]*server{}}

// A server shares out the places for connections to one address, first come first served.
//
// The last quarter of the places goes only to clients that have none. So a client whose statements hang, as on a locked
// table, cannot keep the others waiting.
type server struct {
	address string

	mu       sync.Mutex
	clients  []*Client
	limit    int
	reserved int           // places that clients hold, whether or not they have connected yet
	idle     []*connection // the longest idle first
	waiting  []*request
}

// A request is for one place.
type request struct {
	client  *Client
	granted chan struct{}
}

func join(c *Client, address string) {
	servers.Lock()
	defer servers.Unlock()
	s := cmp.Or(servers.byAddress[address], &server{address: address})
	servers.byAddress[address], c.server = s, s
	s.mu.Lock()
	defer s.mu.Unlock()
	s.setClients(append(s.clients, c))
}

// leave returns the connections to close.
func leave(c *Client) []*connection {
	servers.Lock()
	defer servers.Unlock()
	s := c.server
	s.mu.Lock()
	defer s.mu.Unlock()
	s.setClients(slices.DeleteFunc(s.clients, func(other *Client) bool { return other == c }))
	if len(s.clients) == 0 && servers.byAddress[s.address] == s {
		delete(servers.byAddress, s.address)
	}
	return s.removeIdle(func(conn *connection) bool { return !slices.ContainsFunc(s.clients, conn.suits) })
}

// setClients takes the highest limit that any of them gives.
func (s *server) setClients(clients []*Client) {
	highest := 0
	for _, c := range clients {
		highest = max(highest, c.limit)
	}
	s.clients, s.limit = clients, cmp.Or(highest, defaultLimit)
	s.grant()
}

// reserve waits for a place, which the client must give back with release.
func (s *server) reserve(ctx context.Context, c *Client) error {
	r := &request{client: c, granted: make(chan struct{})}
	s.mu.Lock()
	s.waiting = append(s.waiting, r)
	s.grant()
	s.mu.Unlock()
	err := chans.Receive(ctx, r.granted)

	s.mu.Lock()
	defer s.mu.Unlock()
	if chans.IsClosed(r.granted) {
		return nil
	}
	s.waiting = slices.DeleteFunc(s.waiting, func(other *request) bool { return other == r })
	return fmt.Errorf("waiting for one of the %d connections to %s, which pool_max_conns in the URL sets: %w",
		s.limit, s.address, err)
}

func (s *server) grant() {
	keptBack := (s.limit + 2) / 4
	stillWaiting := s.waiting[:0]
	for _, r := range s.waiting {
		free := s.limit - s.reserved
		if free <= 0 || r.client.held > 0 && free <= keptBack {
			stillWaiting = append(stillWaiting, r)
			continue
		}
		s.reserved++
		r.client.held++
		close(r.granted)
	}
	s.waiting = stillWaiting
}

// takeIdle returns the idle connection that suits a client best. If there is none, it returns those that must be
// closed to make room for a new one.
func (s *server) takeIdle(c *Client) (best *connection, surplus []*connection) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// The one that was used last is preferred, so that any which are not needed expire.
	for _, conn := range s.idle {
		if conn.suits(c) && (best == nil || conn.searchPath == c.searchPath || best.searchPath != c.searchPath) {
			best = conn
		}
	}
	if best != nil {
		s.removeIdle(func(conn *connection) bool { return conn == best })
		return best, nil
	}
	excess := s.reserved + len(s.idle) - s.limit
	return nil, s.removeIdle(func(*connection) bool {
		excess--
		return excess >= 0
	})
}

// release gives back a place, with its connection if it has one.
func (s *server) release(c *Client, conn *connection) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case conn == nil:
	case conn.isReusable(c.config.MaxConnLifetime) && slices.Contains(s.clients, c) && s.reserved <= s.limit:
		conn.idleSince = time.Now()
		conn.expiry = time.AfterFunc(c.idleTime, func() { s.expire(conn) })
		s.idle = append(s.idle, conn)
	default:
		s.mu.Unlock()
		closeAll(conn)
		s.mu.Lock()
	}
	s.reserved--
	c.held--
	s.grant()
}

func (s *server) expire(conn *connection) {
	s.mu.Lock()
	expired := s.removeIdle(func(other *connection) bool { return other == conn })
	s.mu.Unlock()
	closeAll(expired...)
}

// removeIdle asks about each idle connection once, in order, and returns those that were chosen.
func (s *server) removeIdle(chosen func(*connection) bool) (removed []*connection) {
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
