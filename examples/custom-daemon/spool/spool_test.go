package spool_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/triggerd/triggerd/examples/custom-daemon/spool"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/producertest"
)

func TestConformance(t *testing.T) {
	producertest.Run(t, func(t *testing.T) producertest.Broker {
		t.Helper()
		dir, published := t.TempDir(), 0
		return producertest.Broker{
			Open:   spool.Opener(dir),
			NoKeys: true, NoHeaders: true, RedeliveryDelay: 200 * time.Millisecond,
			Outage: func(_ context.Context, down bool) error {
				if down {
					return os.Rename(dir, dir+".away")
				}
				return os.Rename(dir+".away", dir)
			},
			Recreate: func(context.Context) error {
				published = 0 // so that the same names come again
				return nil
			},
			Publish: func(_ context.Context, messages []*producer.Message) (err error) {
				for _, m := range messages {
					published++
					path := filepath.Join(dir, fmt.Sprintf("%06d", published))
					err = errors.Join(err, os.WriteFile(path, m.Body, 0o600), os.Rename(path, path+".msg"))
				}
				return err
			},
			DeadLetters: func(context.Context) (bodies [][]byte, err error) {
				paths, err := filepath.Glob(filepath.Join(dir, "*.dead"))
				for _, path := range paths {
					body, readErr := os.ReadFile(path)
					bodies, err = append(bodies, body), errors.Join(err, readErr)
				}
				return bodies, err
			},
		}
	})
}
