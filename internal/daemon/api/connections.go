package api

import (
	"container/list"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"
)

// A connectionLimit bounds a server's connections. At the limit it closes the one that has gone longest without a
// request, so that idle clients, which need no token, cannot keep a probe out.
type connectionLimit struct {
	limit int
	log   *slog.Logger

	mu     sync.Mutex
	open   map[net.Conn]*list.Element // its place in idle, or nil during a request
	idle   list.List                  // of net.Conn, the longest idle first
	warned time.Time
}

func newConnectionLimit(limit int, log *slog.Logger) *connectionLimit {
	return &connectionLimit{limit: limit, log: log, open: map[net.Conn]*list.Element{}}
}

// track is an [http.Server.ConnState]. The server reports a new connection before it accepts another.
func (l *connectionLimit) track(conn net.Conn, state http.ConnState) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, known := l.open[conn]; !known && state != http.StateNew {
		return // It has been closed to make room.
	}
	l.forget(conn)
	switch state {
	case http.StateNew, http.StateIdle:
		l.open[conn] = l.idle.PushBack(conn)
	case http.StateActive:
		l.open[conn] = nil
	case http.StateClosed, http.StateHijacked:
	}
	if len(l.open) > l.limit {
		l.closeLongestIdle()
	}
}

func (l *connectionLimit) forget(conn net.Conn) {
	if place := l.open[conn]; place != nil {
		l.idle.Remove(place)
	}
	delete(l.open, conn)
}

// closeLongestIdle closes the newest connection if all the others are serving requests.
func (l *connectionLimit) closeLongestIdle() {
	conn := l.idle.Front().Value.(net.Conn)
	l.forget(conn)
	if time.Since(l.warned) > time.Minute {
		l.warned = time.Now()
		l.log.Warn("the HTTP server is at its limit of connections, and closes idle ones; a client may be leaking them",
			"limit", l.limit, "client", conn.RemoteAddr().String())
	}
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn() // Closing TLS writes to the client, which can block.
	}
	_ = conn.Close() // It fails only if the connection is closed already.
}
