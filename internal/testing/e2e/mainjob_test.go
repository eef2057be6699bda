package e2e

import (
	"context"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/mainjob"
	"github.com/triggerd/triggerd/internal/testing/testserver"
)

func TestRealMainJobSurvivesKills(t *testing.T) {
	t.Parallel()
	checkMainJob(t, 30_000, 3)
}

func TestSoakMainJobSurvivesKills(t *testing.T) {
	testserver.RequireSoak(t)
	checkMainJob(t, 300_000, 6)
}

// checkMainJob uses an Apache Kafka with its default settings.
func checkMainJob(t *testing.T, messages, kills int) {
	t.Helper()
	cluster, _ := kafkatest.StartReal(t, kafkatest.ApacheOptions{})
	onEachStore(t, func(t *testing.T, store string) {
		t.Helper()
		options := mainjob.Options{
			Binary: daemontest.Binary(t), Dir: t.TempDir(), Store: store, Messages: messages, Kills: kills,
			Broker: cluster.Brokers[0], Topic: kafkatest.Unique("orders"), SessionTimeout: kafkatest.MinSessionTimeout,
			Progress: t.Output(),
		}
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Minute)
		defer cancel()
		summary, err := mainjob.Run(ctx, options)
		must(t, err)
		if summary.Interruptions == 0 {
			t.Error("no kill came in mid-stream")
		}
	})
}
