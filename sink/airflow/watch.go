package airflow

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/internal/retry"
)

const (
	// checkPeriod is the time between checks, while events are being delivered or a check has found something.
	checkPeriod  = 5 * time.Second
	checkTimeout = 30 * time.Second
	// closeTimeout is how long closing waits for a check under way, so that a short run still logs what it finds.
	closeTimeout = 2 * time.Second
	// maxCheckedDAGs bounds the requests of one check.
	maxCheckedDAGs = 50
)

// A watcher finds out whether what was delivered starts anything, since Airflow answers 200 even if it does not. Its
// goroutine runs only while there is a reason to ask, so an idle sink makes no requests.
type watcher struct {
	api      *api
	dag      string
	asset    *asset
	findings findings.List

	mu        sync.Mutex
	delivered bool          // since the latest check began
	stop      func()        // has the goroutine end after the check under way; nil unless it is running
	abort     func()        // cuts that check short
	ended     chan struct{} // closed when the goroutine has ended
}

// noteDelivery has a check made soon.
func (w *watcher) noteDelivery() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.stop != nil {
		w.delivered = true
		return
	}
	checking, abort := context.WithCancel(context.Background())
	running, stop := context.WithCancel(checking)
	ended := make(chan struct{})
	w.stop, w.abort, w.ended = stop, abort, ended
	go func() {
		defer close(ended)
		defer abort()
		for again := true; again; {
			found := w.check(checking)
			stopped := retry.Sleep(running, checkPeriod) != nil
			again = w.goesOn(found, stopped)
		}
	}()
}

func (w *watcher) goesOn(found, stopped bool) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	again := (found || w.delivered) && !stopped
	w.delivered = false
	if !again {
		w.stop = nil
	}
	return again
}

func (w *watcher) close() {
	w.mu.Lock()
	stop, abort, ended := w.stop, w.abort, w.ended
	w.mu.Unlock()
	if stop != nil {
		stop()
		defer time.AfterFunc(closeTimeout, abort).Stop()
		<-ended
	}
}

// check brings the findings up to date, and reports whether there are any. If Airflow does not answer, they stand.
func (w *watcher) check(ctx context.Context) (found bool) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if w.asset == nil {
		w.checkDAGs(ctx, []string{w.dag}, "its runs stay queued")
	} else if row, err := w.asset.find(ctx, w.api, time.Now().Add(-checkPeriod)); err == nil {
		var dags []string
		for _, scheduled := range row.Scheduled[:min(len(row.Scheduled), maxCheckedDAGs)] {
			dags = append(dags, scheduled.DAG)
		}
		w.checkDAGs(ctx, dags, "the asset's events start no run")
		if len(dags) == 0 {
			w.findings.Warn("unused", fmt.Sprintf("no DAG is scheduled by the asset %s, so its events may start nothing", row))
		} else {
			w.findings.Clear("unused")
		}
	}
	diagnosis := w.findings.Diagnose()
	return len(diagnosis.Problems)+len(diagnosis.Warnings) > 0
}

func (w *watcher) checkDAGs(ctx context.Context, dags []string, consequence string) {
	var paused, hidden []string
	for _, dag := range dags {
		if !isDAGID(dag) { // It came from the server, and goes into a path.
			continue
		}
		reply, err := w.api.call(ctx, http.MethodGet, "api/v2/dags/"+dag, nil, nil)
		var state struct {
			Paused bool `json:"is_paused"`
		}
		switch {
		case err != nil || reply.Status >= http.StatusInternalServerError:
			return
		case reply.Status == http.StatusForbidden:
			hidden = append(hidden, dag)
		case reply.Status == http.StatusOK && json.Unmarshal(reply.Body, &state) == nil && state.Paused:
			paused = append(paused, dag)
		}
	}
	if len(paused) > 0 {
		w.findings.Problem("paused",
			fmt.Sprintf("a DAG is paused in Airflow, so %s: %s", consequence, strings.Join(paused, ", ")))
	} else {
		w.findings.Clear("paused")
	}
	if len(hidden) > 0 {
		w.findings.Warn("hidden",
			"the user may not read a DAG, so a pause of it would go unnoticed: "+strings.Join(hidden, ", "))
	} else {
		w.findings.Clear("hidden")
	}
}
