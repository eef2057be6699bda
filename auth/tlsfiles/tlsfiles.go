// Package tlsfiles makes a client's TLS configuration from PEM files that may be renewed while the program runs.
//
// Give the result of [Load] to any of triggerd's sources and sinks. They call [Current] for each new connection, and an
// adapter of your own can do the same. Any other client sees the files as they were at first.
package tlsfiles

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/textfile"
)

// rereadPeriod is the least time between two looks at the files.
const rereadPeriod = time.Second

// Files are paths of PEM files. Each is opened by its path at every look, so it may be replaced, or be behind a
// symbolic link that is.
type Files struct {
	// CA has the certificates to trust. The default is the system's.
	CA string
	// Cert and Key are the client's certificate and its unencrypted key, for mutual TLS. They go together.
	Cert, Key string
	// Logger is told of renewals, and of files that can no longer be used. The default is [slog.Default].
	Logger *slog.Logger
}

// Load reads the files. The caller may set further fields of the result, other than ClientSessionCache.
func Load(files Files) (*tls.Config, error) {
	if (files.Cert == "") != (files.Key == "") {
		return nil, errors.New("a certificate and its key go together")
	}
	files.Logger = cmp.Or(files.Logger, slog.Default())
	w := &watcher{files: files, lookedAt: time.Now()}
	if err := errors.Join(w.readAuthorities(), w.readIdentity()); err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS12, RootCAs: w.authorities, Certificates: w.identity, ClientSessionCache: w,
	}, nil
}

// Current returns a copy of a configuration, for one new connection. If it came from [Load], the copy has what the
// files hold now, give or take a second. While they cannot be used, as in the middle of a renewal, it has the last that
// could. Nil gives nil.
func Current(c *tls.Config) *tls.Config {
	current := c.Clone()
	if w := watcherOf(c); w != nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.lookIfDue()
		current.ClientSessionCache = nil
		if w.files.CA != "" {
			current.RootCAs = w.authorities
		}
		if w.files.Cert != "" {
			current.Certificates = w.identity
		}
	}
	return current
}

// Version returns a number that changes whenever the result of [Current] does. A client that keeps connections open
// can tell by it when to replace them.
func Version(c *tls.Config) int {
	w := watcherOf(c)
	if w == nil {
		return 0
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.lookIfDue()
	return w.version
}

// A watcher holds the last usable content of the files.
//
// It travels in a configuration as the session cache. That is the one field which can hold a value of ours, and which
// survives Clone. The callbacks of a tls.Config would not do: they are not told the host when it is an IP address, so
// they cannot check a server against renewed authorities.
type watcher struct {
	files Files

	mu                        sync.Mutex
	lookedAt                  time.Time
	failing                   bool
	version                   int
	caText, certText, keyText []byte
	authorities               *x509.CertPool
	identity                  []tls.Certificate
}

func watcherOf(c *tls.Config) *watcher {
	if c == nil {
		return nil
	}
	w, _ := c.ClientSessionCache.(*watcher)
	return w
}

// Paths lets a pool of connections recognise configurations that were loaded from the same files.
func (w *watcher) Paths() (ca, cert string) { return w.files.CA, w.files.Cert }

// Get implements [tls.ClientSessionCache]. No session is kept, since resuming one would keep its old certificate.
func (*watcher) Get(string) (*tls.ClientSessionState, bool) { return nil, false }

// Put implements [tls.ClientSessionCache].
func (*watcher) Put(string, *tls.ClientSessionState) {}

func (w *watcher) lookIfDue() {
	if time.Since(w.lookedAt) < rereadPeriod {
		return
	}
	before := w.version
	err := errors.Join(w.readAuthorities(), w.readIdentity())
	if err != nil && !w.failing {
		w.files.Logger.Warn("cannot use the TLS files, and will keep their last good content", "error", err)
	}
	if w.version != before {
		w.files.Logger.Info("using renewed TLS files", "ca", w.files.CA, "certificate", w.files.Cert)
	}
	w.lookedAt, w.failing = time.Now(), err != nil
}

func (w *watcher) readAuthorities() error {
	if w.files.CA == "" {
		return nil
	}
	text, err := readPEM(w.files.CA, w.caText)
	if err != nil || w.authorities != nil && bytes.Equal(text, w.caText) {
		return err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(text) {
		return fmt.Errorf("%s holds no PEM certificate", w.files.CA)
	}
	w.caText, w.authorities = text, pool
	w.version++
	return nil
}

func (w *watcher) readIdentity() error {
	if w.files.Cert == "" {
		return nil
	}
	certificate, certificateErr := readPEM(w.files.Cert, w.certText)
	key, keyErr := readPEM(w.files.Key, w.keyText)
	err := errors.Join(certificateErr, keyErr)
	if err != nil || w.identity != nil && bytes.Equal(certificate, w.certText) && bytes.Equal(key, w.keyText) {
		return err
	}
	pair, err := tls.X509KeyPair(certificate, key)
	if err != nil {
		return err
	}
	w.certText, w.keyText, w.identity = certificate, key, []tls.Certificate{pair}
	w.version++
	return nil
}

// readPEM refuses a replacement of the previous text that ends within a block. The parser would take the blocks before
// that one, and so drop an authority or the end of a chain.
func readPEM(path string, previous []byte) ([]byte, error) {
	if strings.Contains(path, "-----BEGIN") {
		return nil, errors.New("want the path of a file, not its content") // which may be a private key
	}
	text, err := textfile.Read(path)
	if err != nil || previous == nil || bytes.Equal(text, previous) {
		return text, err
	}
	// A whole block has four runs of dashes.
	if last := bytes.LastIndex(text, []byte("-----BEGIN")); last >= 0 && bytes.Count(text[last:], []byte("-----")) < 4 {
		return nil, fmt.Errorf("%s ends in the middle of a PEM block", path)
	}
	return text, nil
}
