// Package api is the daemon's HTTP server.
//
// A request passes the guard (guard.go) and is matched against the table in routes.go, which openapi.yaml describes.
package api

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	stdlog "log"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/recorder"
)

const (
	// maxConnections leaves file descriptors for the brokers, the store and the sinks.
	maxConnections = 1024
	maxHeaderBytes = 32 << 10
	headerTimeout  = 5 * time.Second
	readTimeout    = 30 * time.Second
	// workTimeout is for a handler, and writeTimeout for a client to take the answer, or each piece of a stream.
	workTimeout  = 30 * time.Second
	writeTimeout = 30 * time.Second
)

// A Server is listening until Close.
type Server struct {
	server       *http.Server
	guard        *guard
	address      net.Addr
	secure       bool
	endFollowers context.CancelFunc
	served       chan struct{}
}

// Listen binds the address and starts serving. ctx bounds the call only, so the server answers through a shutdown.
func Listen(
	ctx context.Context, settings config.HTTP, daemon Daemon, flight *recorder.Recorder, log *slog.Logger,
) (*Server, error) {
	var secure *tls.Config
	if settings.TLS != nil {
		identity, err := loadIdentity(settings.TLS, log)
		if err != nil {
			return nil, fmt.Errorf("http.tls.%w", err)
		}
		secure = &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: identity.certificate}
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", settings.Listen)
	if err != nil {
		return nil, fmt.Errorf("http: %w", err)
	}
	// What a name such as localhost stands for shows only now.
	exposed := !listener.Addr().(*net.TCPAddr).IP.IsLoopback()
	if exposed && settings.Token == "" {
		return nil, errors.Join(fmt.Errorf("http: %s is not loopback, so it needs http.token", listener.Addr()),
			listener.Close())
	}

	serving, endFollowers := context.WithCancel(context.WithoutCancel(ctx))
	s := &Server{address: listener.Addr(), secure: secure != nil, endFollowers: endFollowers, served: make(chan struct{})}
	s.guard = newGuard(settings, exposed)
	s.server = &http.Server{
		Handler: newHandler(serving, s.guard, daemon, flight), TLSConfig: secure,
		ReadHeaderTimeout: headerTimeout, ReadTimeout: readTimeout, WriteTimeout: workTimeout + writeTimeout,
		IdleTimeout: 2 * time.Minute, MaxHeaderBytes: maxHeaderBytes,
		ErrorLog: serverLog(log), ConnState: newConnectionLimit(maxConnections, log).track,
	}
	log.Info("listening", "address", s.address.String(), "tls", secure != nil)
	if exposed && secure == nil {
		log.Warn("the token and the messages cross the network unencrypted; set http.tls unless a proxy adds TLS")
	}
	go s.serve(listener, log)
	return s, nil
}

func (s *Server) serve(listener net.Listener, log *slog.Logger) {
	defer close(s.served)
	var err error
	if s.server.TLSConfig != nil {
		err = s.server.ServeTLS(listener, "", "")
	} else {
		err = s.server.Serve(listener)
	}
	if !errors.Is(err, http.ErrServerClosed) {
		log.Error("the HTTP server stopped", "error", err)
	}
}

// SetToken replaces the token that later requests must send.
func (s *Server) SetToken(token string) { s.guard.setToken(token) }

// Address is the host and port that were bound.
func (s *Server) Address() string { return s.address.String() }

// URL is where others can reach the server. If it listens on every interface, that is at the machine's name.
func (s *Server) URL() string {
	address := url.URL{Scheme: "http", Host: s.Address()}
	if s.secure {
		address.Scheme = "https"
	}
	bound := s.address.(*net.TCPAddr)
	if name, err := os.Hostname(); err == nil && bound.IP.IsUnspecified() {
		address.Host = net.JoinHostPort(name, strconv.Itoa(bound.Port))
	}
	return address.String()
}

// Close ends the event streams, gives other requests a moment to finish, and then cuts them off.
func (s *Server) Close() {
	s.endFollowers()
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if s.server.Shutdown(ctx) != nil {
		_ = s.server.Close() // it could only repeat the listener's error
	}
	<-s.served
}

// serverLog takes what package http has to say. Anyone can fail a handshake, and must not fill the log by it.
func serverLog(to *slog.Logger) *stdlog.Logger { return stdlog.New(serverLines{to}, "", 0) }

type serverLines struct{ log *slog.Logger }

func (s serverLines) Write(line []byte) (int, error) {
	level := slog.LevelWarn
	if bytes.HasPrefix(line, []byte("http: TLS handshake error")) || bytes.HasPrefix(line, []byte("http2: server")) {
		level = slog.LevelDebug
	}
	s.log.Log(context.Background(), level, string(bytes.TrimSpace(line)))
	return len(line), nil
}
