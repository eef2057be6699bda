package file_test

import (
	"bytes"
	"context"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/file"
	"github.com/triggerd/triggerd/producer/producertest"
)

func TestConformance(t *testing.T) {
	producertest.Run(t, func(t *testing.T) producertest.Broker {
		t.Helper()
		r := newRig(t)
		r.write("", "")
		r.config.PollInterval = 10 * time.Millisecond
		return producertest.Broker{
			Open: file.Opener(r.config),
			Publish: func(_ context.Context, messages []*producer.Message) error {
				var text bytes.Buffer
				for _, m := range messages {
					text.WriteString(string(m.Body) + "\n")
				}
				r.append("", text.String())
				return nil
			},
			Recreate: func(context.Context) error {
				err := os.Remove(r.config.Path)
				r.write("", "")
				return err
			},
			NoKeys: true, NoHeaders: true, TextBodies: true,
		}
	})
}

func TestCaughtUpToKeepsMovingOnAFileThatIsNeverIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.write("", lines(a))
		r.start()
		held, heldSince := r.poll(time.Second), time.Now()
		for round := range 10 {
			time.Sleep(time.Second)
			if round == 5 { // the next file is not read until this one is committed
				r.rename("", ".1")
				r.settle(acked, held...)
				held = nil
			}
			r.append("", lines(b))
			nextSince, next := time.Now(), r.poll(time.Minute)
			r.settle(acked, held...)
			backlog, err := r.source.Backlog(t.Context())
			r.must(err)
			if backlog.Messages == 0 || backlog.CaughtUpTo.Before(heldSince) || !backlog.CaughtUpTo.Before(nextSince) {
				t.Fatalf("round %d: %+v, with %v committed and %v not", round, backlog, heldSince, nextSince)
			}
			held, heldSince = next, nextSince
		}
	})
}
