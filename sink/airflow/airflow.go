// Package airflow starts work in Apache Airflow 3, through its REST API: a DAG run, or an asset event, for each event.
//
// A run's ID is "triggerd__" and the event's, so an event that comes again starts no second run. Airflow has nothing of
// the kind for asset events, so each has the event's ID in its extra, as triggerd_event_id, for DAGs to go by.
package airflow

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/conn/httptransport"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/internal/sinkkit"
)

// Config describes a server, how to sign in, and exactly one of DAG, Asset and AssetURI.
type Config struct {
	// URL is where Airflow's web pages begin, without /api/v2.
	URL string
	// Username and Password get a token, and a new one whenever that is turned down.
	Username, Password string
	// Token is used as it stands, in place of those.
	Token string
	// TLS replaces the default, which trusts the system's authorities.
	TLS *tls.Config

	// DAG is the ID of the DAG to run.
	DAG string
	// Asset is the name, and AssetURI the URI, of the asset to post events for.
	Asset, AssetURI string
	// Data, if set, returns the JSON object for a run's conf or an asset event's extra, in place of the event's own. An
	// error refuses the event. Without it, a conf leaves out any field that would replace the value of a DAG's param.
	Data func(persist.Event) ([]byte, error)
	// LogicalDate, if set, returns the logical date of a DAG's run, which templates such as {{ ds }} need. Airflow allows
	// a DAG one run for each, and an event whose date is taken is refused. So is one for which this returns an error.
	LogicalDate func(persist.Event) (time.Time, error)
	// Logger, if set, is told of what [Sink.Diagnose] finds.
	Logger *slog.Logger
}

// A Sink delivers to one DAG or asset. It is safe for concurrent use.
type Sink struct {
	api         *api
	dag         string
	asset       *asset
	data        func(persist.Event) ([]byte, error)
	logicalDate func(persist.Event) (time.Time, error)
	params      *dagParams
	watcher     *watcher
}

var dagID = regexp.MustCompile(`^[\pL\pN_.-]+$`)

func isDAGID(id string) bool {
	return dagID.MatchString(id) && utf8.RuneCountInString(id) <= 250 && strings.Trim(id, ".") != ""
}

// New reports every mistake in the configuration, or returns a sink. It connects to nothing.
func New(c Config) (*Sink, error) {
	var mistakes sinkkit.Mistakes
	base, err := httptransport.ParseURL(c.URL)
	mistakes.Add("url", err)
	if err == nil {
		mistakes.Check(base.User == nil && base.RawQuery == "", "url", "must have no user, password or query")
		mistakes.Check(!strings.HasSuffix(strings.TrimRight(base.Path, "/"), "/api/v2"), "url", "leave out /api/v2")
		mistakes.Check(c.TLS == nil || base.Scheme == "https", "tls", "has no effect unless the URL starts with https://")
	}
	c.Token = strings.TrimSpace(c.Token)
	mistakes.Check((c.Token == "") != (c.Username == ""), "username", "give either this and password, or token")
	mistakes.Check((c.Password == "") == (c.Username == ""), "password", "goes together with username")
	mistakes.Check(!strings.ContainsFunc(c.Token, unicode.IsSpace), "token",
		`has a space or line break; leave out "Bearer"`)
	targets := slices.DeleteFunc([]string{c.DAG, c.Asset, c.AssetURI}, func(target string) bool { return target == "" })
	mistakes.Check(len(targets) == 1, "dag", "give exactly one of dag, asset and asset_uri")
	mistakes.Check(c.DAG == "" || isDAGID(c.DAG), "dag",
		"%q is not a DAG's ID: use letters, digits, dots, hyphens and underscores", c.DAG)
	mistakes.Check(c.LogicalDate == nil || c.DAG != "", "logical_date", "needs dag, since an asset event has none")
	if err := mistakes.Err(); err != nil {
		return nil, err
	}
	s := &Sink{api: newAPI(base, c), dag: c.DAG, data: c.Data, logicalDate: c.LogicalDate}
	if c.DAG == "" {
		s.asset = newAsset(c)
	}
	s.watcher = &watcher{api: s.api, dag: s.dag, asset: s.asset}
	s.params = &dagParams{api: s.api, dag: s.dag, mu: chans.NewMutex()}
	s.watcher.findings.Logger, s.params.findings.Logger = c.Logger, c.Logger
	return s, nil
}

// Tuning suggests single events, four at a time, since each is a transaction in Airflow's database.
func (*Sink) Tuning() sink.Tuning { return sink.Tuning{BatchSize: 1, Concurrency: 4} }

// Deliver makes a run or an asset event for each event, one at a time.
func (s *Sink) Deliver(ctx context.Context, batch *sink.Batch) error {
	allowed, send := confLimits, s.startRun
	if s.asset != nil {
		allowed, send = extraLimits, s.postAssetEvent
	}
	return sinkkit.OneAtATime(batch.Events, func(i int) error {
		event := batch.Events[i]
		data, err := sinkkit.Render("data", s.data, sinkkit.JSON, event)
		if err != nil {
			return err
		}
		object, err := allowed.members(data)
		if err != nil {
			return sink.Permanent(fmt.Errorf("data: %w", err))
		}
		if err := send(ctx, event, object); err != nil {
			return err
		}
		s.watcher.noteDelivery()
		return nil
	})
}

// Diagnose reports the DAGs that are paused, fields that the default conf leaves out, and an asset that schedules no
// DAG. It implements [producer.Diagnoser].
func (s *Sink) Diagnose() producer.Diagnosis {
	all := s.watcher.findings.Diagnose()
	all.Warnings = append(all.Warnings, s.params.findings.Diagnose().Warnings...)
	return all
}

// postAssetEvent looks the asset up again after posting, and posts again if it has been replaced. Looking only before
// would leave a moment in which an event goes to the old one.
func (s *Sink) postAssetEvent(ctx context.Context, event persist.Event, extra map[string]json.RawMessage) error {
	extra["triggerd_event_id"] = json.RawMessage(`"` + event.ID.String() + `"`)
	target, err := s.asset.find(ctx, s.api, time.Time{})
	for err == nil {
		posted := target.ID
		if err := s.post(ctx, posted, extra); err != nil {
			return err
		}
		target, err = s.asset.find(ctx, s.api, time.Now())
		// If Airflow has only stopped answering, the event is far likelier to be in place than not.
		if _, gone := errors.AsType[noAssetError](err); err != nil && !gone || err == nil && target.ID == posted {
			return nil
		}
	}
	return sink.Unavailable(err)
}

func (s *Sink) post(ctx context.Context, assetID int64, extra map[string]json.RawMessage) error {
	body := map[string]any{"asset_id": assetID, "extra": extra}
	reply, err := s.api.call(ctx, http.MethodPost, "api/v2/assets/events", nil, body)
	if err != nil {
		return err
	}
	if reply.Status == http.StatusNotFound {
		s.asset.current.Store(nil) // it may come back under another number
	}
	return s.outcome(reply, "asset_id")
}

// aboutEveryRun matches the 400s for a DAG that cannot run and for a pattern that forbids our IDs. It is anchored,
// since the complaint about a conf quotes the event.
var aboutEveryRun = regexp.MustCompile(`(?i)^(dag with dag_id|the run_id)`)

// outcome judges a reply. A success must name what it created, since a sign-in page in front of Airflow says 200 too.
func (s *Sink) outcome(reply reply, created string) error {
	var fields map[string]json.RawMessage
	_ = json.Unmarshal(reply.Body, &fields) // what is not an object has none of the fields
	var detail string
	isText := json.Unmarshal(fields["detail"], &detail) == nil
	switch {
	case reply.Status/100 == 2 && fields[created] != nil:
		return nil
	case reply.Status/100 == 2:
		return fmt.Errorf("the answer is not Airflow's: %w", s.api.failure(reply))
	case reply.Status == http.StatusRequestEntityTooLarge,
		reply.Status == http.StatusBadRequest && isText && !aboutEveryRun.MatchString(detail),
		reply.Status == http.StatusUnprocessableEntity && blamesData(fields["detail"]):
		return sink.Permanent(s.api.failure(reply))
	case reply.Status/100 == 4 && isText:
		// Airflow's own complaint about the user, the DAG or the asset, which every event would get.
		return sink.Unavailable(s.api.failure(reply))
	}
	return s.api.failure(reply)
}

// blamesData reports whether the detail of a 422 is about the conf or the extra, which are all that an event supplies
// beside a date that has been checked.
func blamesData(detail json.RawMessage) bool {
	var ofDatabase struct{ Reason string }
	if json.Unmarshal(detail, &ofDatabase) == nil {
		return ofDatabase.Reason == "Value rejected by database"
	}
	var invalid []struct {
		Loc []any `json:"loc"`
	}
	_ = json.Unmarshal(detail, &invalid) // Any other shape names no field.
	for _, field := range invalid {
		if len(field.Loc) > 1 && (field.Loc[1] == "conf" || field.Loc[1] == "extra") {
			return true
		}
	}
	return false
}

// Close ends the checks and the idle connections.
func (s *Sink) Close(context.Context) error {
	s.watcher.close()
	s.api.client.Close()
	return nil
}
