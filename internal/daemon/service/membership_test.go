package service

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/persist/postgres"
)

type oneAddress struct{}

func (oneAddress) describeWork(into *cluster.NodeReport) { into.Address = "here" }

func joinPostgres(t *testing.T, lease time.Duration) *membership {
	t.Helper()
	store, err := postgres.Open(t.Context(), pgtest.Database(t), postgres.Options{})
	must(t, err)
	t.Cleanup(func() { must(t, store.Close()) })
	settings := config.Cluster{Node: "n", Lease: lease}
	m, err := joinCluster(t.Context(), store, settings, cluster.NodeReport{Version: "v1"}, oneAddress{}, discard)
	must(t, err)
	t.Cleanup(m.leave)
	return m
}

func TestARenewalPublishesBothHalvesOfTheReport(t *testing.T) {
	m := joinPostgres(t, time.Hour)
	report := m.report()
	report.Applied = 7
	m.setReport(report)
	must(t, m.renew(t.Context()))
	view, err := m.look(t.Context())
	must(t, err)
	if got := view.Nodes[0]; got.Version != "v1" || got.Applied != 7 || got.Address != "here" {
		t.Errorf("the node is %+v", got)
	}
}

func TestANodeThatDoesNotRenewItselfEndsWithoutAskingTheStore(t *testing.T) {
	m := joinPostgres(t, 100*time.Millisecond)
	<-m.alive().Done()
	if cause := context.Cause(m.alive()); !errors.Is(cause, cluster.ErrLapsed) {
		t.Errorf("it ended with %v", cause)
	}
}
