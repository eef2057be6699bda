package service

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/history"
	"github.com/triggerd/triggerd/internal/daemon/incidents"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/daemon/totals"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/internal/sqlstore"
)

// A statusSaver's work is done in rounds, a second apart. These say in which rounds the rarer parts are done.
const (
	historyRounds = 5
	purgeRounds   = 10
	sweepRounds   = 3600
	// earlyRounds is how long a new node keeps reading the stored charts, whose last seconds are saved late.
	earlyRounds = 2*historyRounds + 1
	// roundTimeout is long, since a round may count a million events.
	roundTimeout = time.Minute
)

// A statusSaver keeps in the store the parts of the status that cover the cluster and outlast restarts, and reads the
// other nodes' parts. Nothing else depends on it, so a round that fails is only tried again.
type statusSaver struct {
	node    stateSource
	catalog func() *control.Catalog
	redact  func(string) string
	tally   *tally
	history *history.History
	log     *slog.Logger

	// Any goroutine may read these.
	departures atomic.Pointer[[]cluster.Departure]
	incidents  incidents.List

	// Only run, and then finish, use the rest.
	db              *sqlstore.Database
	syncer          *totals.Syncer
	departureReader cluster.DepartureReader
}

// start reads what the status needs from the first moment. If that fails, a later round does it.
func (s *statusSaver) start(ctx context.Context, db *sqlstore.Database) {
	s.db, s.syncer = db, totals.NewSyncer(s.tally.table, db)
	ctx, cancel := context.WithTimeout(ctx, pingTimeout)
	defer cancel()
	s.logFailure(errors.Join(s.syncer.Read(ctx), s.history.Load(ctx, db), s.syncIncidents(ctx)))
}

// run makes rounds until ctx ends.
func (s *statusSaver) run(ctx context.Context) {
	for round, pause := 1, time.Duration(0); retry.Sleep(ctx, pause) == nil; round++ {
		began := time.Now()
		roundCtx, cancel := context.WithTimeout(ctx, roundTimeout)
		s.logFailure(s.makeRound(roundCtx, round))
		cancel()
		pause = max(watchPeriod-time.Since(began), watchPeriod/2)
	}
}

func (s *statusSaver) makeRound(ctx context.Context, round int) error {
	s.tally.addStreamsAndSinks()
	errs := []error{s.catalog().SaveOutline(ctx), s.readDepartures(ctx), s.syncer.Sync(ctx)}
	if round%historyRounds == 0 {
		errs = append(errs, s.syncIncidents(ctx))
		if round < earlyRounds {
			errs = append(errs, s.history.Load(ctx, s.db))
		}
		if s.isFirstNode() {
			errs = append(errs, s.history.Save(ctx, s.db))
		}
	}
	if s.isFirstNode() {
		errs = append(errs, s.db.IndexEvents(ctx))
	}
	if round%purgeRounds == 1 {
		errs = append(errs, s.catalog().PurgeDeleted(ctx))
	}
	if round%sweepRounds == 0 {
		errs = append(errs, s.sweep(ctx))
	}
	return errors.Join(errs...)
}

// finish saves what is left, once run has returned and the units have stopped.
func (s *statusSaver) finish(ctx context.Context) {
	s.tally.addStreamsAndSinks()
	s.tally.addTriggers()
	s.logFailure(errors.Join(
		s.syncer.Flush(ctx), s.syncIncidents(ctx), s.history.Save(ctx, s.db), s.catalog().SaveOutline(ctx)))
}

func (s *statusSaver) logFailure(err error) {
	if err != nil && !errors.Is(err, context.Canceled) {
		s.log.Debug("cannot share this node's status just now", "error", err)
	}
}

// isFirstNode chooses one node for the work that any could do, such as saving the charts.
func (s *statusSaver) isFirstNode() bool {
	nodes := s.catalog().Snapshot().View.Nodes
	first := slices.IndexFunc(nodes, func(n cluster.Node) bool { return n.Silent < staleAfter })
	return first < 0 || nodes[first].ID == s.node.state().id
}

func (s *statusSaver) readDepartures(ctx context.Context) error {
	departures, err := s.departureReader.Read(ctx, s.db)
	s.departures.Store(&departures)
	return err
}

func (s *statusSaver) syncIncidents(ctx context.Context) error {
	var found []incidents.Incident
	for _, stream := range s.node.state().runnerStatus().Streams {
		for _, text := range stream.Diagnosis.Incidents {
			found = append(found, incidents.Incident{Stream: stream.Name, Message: s.redact(text)})
		}
	}
	return s.incidents.Sync(ctx, s.db, found)
}

// sweep deletes the totals of what has been removed. While the nodes' files differ, it cannot tell what that is.
func (s *statusSaver) sweep(ctx context.Context) error {
	snapshot := s.catalog().Snapshot()
	if len(disagreements(snapshot.View)) > 0 {
		return nil
	}
	units := map[string]bool{}
	for i := range snapshot.File.Streams {
		units[report.StreamUnit(snapshot.File.Streams[i].Name)] = true
	}
	for _, name := range snapshot.File.Disabled.Streams {
		units[report.StreamUnit(name)] = true
	}
	for _, name := range snapshot.File.Disabled.Sinks {
		units[report.SinkUnit(name)] = true
	}
	for i := range snapshot.View.Nodes {
		for _, lease := range snapshot.View.Nodes[i].Wants {
			units[lease] = true
		}
	}
	return s.syncer.Sweep(ctx, func(subject totals.Subject) bool {
		switch subject.Kind {
		case totals.Stream:
			return units[report.StreamUnit(subject.Name)]
		case totals.Sink:
			return units[report.SinkUnit(subject.Name)]
		default:
			from, isOutput := strings.CutPrefix(subject.Name, "sink:")
			return snapshot.Knows(subject.Name) || isOutput && units[report.SinkUnit(from)]
		}
	})
}

func (s *statusSaver) departedNodes() []cluster.Departure {
	if departures := s.departures.Load(); departures != nil {
		return *departures
	}
	return nil
}

func (s *statusSaver) storedIncidents() []incidents.Incident { return s.incidents.All() }
