package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/testing/pgtest"
)

// A lab holds the servers of one row, and starts each when a side first asks for it.
type lab struct {
	options
	dir string

	// life bounds the servers, which outlast any one run.
	life     context.Context
	brokers  map[workload]*broker
	postgres *pgtest.Server
}

func newLab(life context.Context, opts options, dir string) *lab {
	return &lab{options: opts, dir: dir, life: life, brokers: map[workload]*broker{}}
}

// measure runs a side once, in a folder of its own.
func (l *lab) measure(ctx context.Context, name string, s side) (_ sample, err error) {
	dir, err := os.MkdirTemp(l.dir, name+"-")
	if err != nil {
		return sample{}, err
	}
	if !l.keep {
		defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	}
	ctx, cancel := context.WithTimeoutCause(ctx, l.timeout, fmt.Errorf("the run outlasted -timeout %v", l.timeout))
	defer cancel()
	return s.run(ctx, l, dir)
}

func (l *lab) broker(w workload) (*broker, error) {
	if b, running := l.brokers[w]; running {
		return b, nil
	}
	b, err := l.startBroker(l.life, w)
	if err != nil {
		return nil, err
	}
	l.brokers[w] = b
	return b, nil
}

// database returns the URL of an empty database, on a server with no earlier run's pages left to write or vacuum.
func (l *lab) database(ctx context.Context) (url string, err error) {
	if l.postgres == nil {
		if err := os.RemoveAll(filepath.Join(l.dir, "postgres")); err != nil { // an earlier row's
			return "", err
		}
		if l.postgres, err = pgtest.Start(l.dir); err != nil {
			return "", err
		}
	}
	conn, err := pgx.Connect(ctx, l.postgres.URL())
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, conn.Close(ctx)) }()
	listed, _ := conn.Query(ctx, "SELECT datname FROM pg_database WHERE NOT datistemplate AND datname <> 'postgres'")
	earlier, err := pgx.CollectRows(listed, pgx.RowTo[string])
	if err != nil {
		return "", err
	}
	for _, name := range earlier {
		if _, err := conn.Exec(ctx, "DROP DATABASE "+pgx.Identifier{name}.Sanitize()+" WITH (FORCE)"); err != nil {
			return "", err
		}
	}
	if url, err = l.postgres.NewDatabase(); err == nil {
		_, err = conn.Exec(ctx, "CHECKPOINT")
	}
	return url, err
}

func (l *lab) close() error {
	for _, b := range l.brokers {
		b.stop()
	}
	if l.postgres != nil {
		return l.postgres.Stop()
	}
	return nil
}
