// Package api is the daemon's HTTP server.
package api

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"
)

// Backend is what the routes report on.
type Backend struct {
	// Ready returns why the daemon is not doing its job, or nil. It must not block.
	Ready   func() error
	Metrics http.Handler
}

// A Server is listening until Close.
type Server struct {
	server *http.Server
	served chan struct{}
}

// ListenOld binds the address and starts serving.
func ListenOld(ctx context.Context, address string, backend Backend, log *slog.Logger) (*Server, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("http: %w", err)
	}
	s := &Server{served: make(chan struct{}), server: &http.Server{
		Handler:     routes(backend),
		ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute,
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}}
	log.Info("listening", "address", listener.Addr().String())
	go func() {
		defer close(s.served)
		if err := s.server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("the HTTP server stopped", "error", err)
		}
	}()
	return s, nil
}

// Close gives requests in flight a moment to finish, and then cuts them off.
func (s *Server) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if s.server.Shutdown(ctx) != nil {
		_ = s.server.Close() // it could only repeat the listener's error
	}
	<-s.served
}

func routes(backend Backend) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /healthz", probe(func() error { return nil }))
	mux.Handle("GET /readyz", probe(backend.Ready))
	mux.Handle("GET /metrics", backend.Metrics)
	return mux
}

func probe(check func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if err := check(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ok") // a client that has gone needs no answer
	}
}
