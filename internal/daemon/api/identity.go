package api

import (
	"crypto/tls"
	"log/slog"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
)

// rereadPeriod is the least time between two looks at the certificate's files.
const rereadPeriod = time.Second

// An identity is the server's certificate, which follows its files. It is safe for concurrent use.
type identity struct {
	files *config.ServerTLS
	log   *slog.Logger

	mu      sync.Mutex
	current *tls.Certificate
	read    time.Time
	failing bool
}

func loadIdentity(files *config.ServerTLS, log *slog.Logger) (*identity, error) {
	current, err := files.Load()
	return &identity{files: files, log: log, current: current, read: time.Now()}, err
}

// certificate reads the files again if that is due. If they cannot be used it keeps the last good pair, since a renewal
// writes its two files one after the other, and in between they do not match.
func (i *identity) certificate(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if time.Since(i.read) < rereadPeriod {
		return i.current, nil
	}
	next, err := i.files.Load()
	if err == nil {
		i.current = next
	} else if !i.failing {
		i.log.Warn("cannot use the files of http.tls, and will keep the last certificate", "error", err)
	}
	i.read, i.failing = time.Now(), err != nil
	return i.current, nil
}
