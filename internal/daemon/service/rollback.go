package service

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/sqlstore"
)

// When the store goes back in time, everything that a node holds in memory may be wrong: the catalog, its leases, its
// sinks' cursors, its triggers' state, and its files' positions. So the node ends as if it had lapsed, and the next
// one reads them all again. Until the old units have stopped, their fence refuses their writes.
var errRolledBack = errors.New("the store has gone back in time, or moved to another copy")

// noticePeriod is how long the status tells of a store that has gone back.
const noticePeriod = 24 * time.Hour

// database returns nil until the store is open.
func (s *Service) database() *sqlstore.Database { return sqlstore.DatabaseOf(s.Store()) }

// followHistory is called once the store is open.
func (s *Service) followHistory() {
	if db := s.database(); db != nil {
		db.History.FollowReplacement()
	}
	_, warnings := s.storeFindings()
	for _, warning := range warnings {
		s.log.Warn(warning.Message)
	}
}

// untilRollback returns a context that ends when what has been read from the store so far goes out of date.
func (s *Service) untilRollback() context.Context {
	if db := s.database(); db != nil {
		return db.History.Current()
	}
	return context.Background()
}

// logRollback says why the node is starting again.
func (s *Service) logRollback() {
	problems, warnings := s.storeFindings()
	if len(problems) > 0 {
		s.log.Error("the store has lost commits, so this node reads it again", "reason", problems[0].Message)
	} else if len(warnings) > 0 {
		s.log.Warn("the store has moved, so this node reads it again", "reason", warnings[0].Message)
	}
}

// storeFindings has a loss that this process has seen as a problem. One that may have happened, or that happened before
// this process started, is a warning.
func (s *Service) storeFindings() (problems, warnings []report.Problem) {
	db := s.database()
	if db == nil {
		return nil, nil
	}
	describe := func(notice sqlstore.Notice) []report.Problem {
		if time.Since(notice.Time) >= noticePeriod {
			return nil
		}
		message := fmt.Sprintf("at %s %s", notice.Time.Format(time.RFC3339), notice.Text)
		return []report.Problem{{Subject: "store", Message: message}}
	}
	loss, recorded := db.History.Notices()
	if problems = describe(loss); !recorded.Time.Equal(loss.Time) {
		warnings = describe(recorded)
	}
	if db.Warning != "" {
		warnings = append(warnings, report.Problem{Subject: "store", Message: db.Warning})
	}
	return problems, warnings
}
