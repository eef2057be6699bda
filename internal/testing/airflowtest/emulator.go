// Package airflowtest runs Airflow for tests. [Start] emulates the routes of its REST API that the sink calls, with the
// answers of Airflow 3.3. [Shared] runs the real thing.
package airflowtest

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
)

// The one user, and the path below which the server lives.
const (
	Username = "triggerd"
	Password = "correct&horse"
	Prefix   = "/airflow"
)

// A DAG says how the server answers for one.
type DAG struct {
	ImportErrors, Paused bool
	// Hidden has the user forbidden to read it.
	Hidden bool
	// Needs names a member that a run's conf must have.
	Needs string
	// Param names a param that it declares with a value. That of Needs has none.
	Param string
}

// An Asset is one that events can be posted for.
type Asset struct {
	ID   int    `json:"id"`
	Name string `json:"name"`
	URI  string `json:"uri"`
	// Schedules lists the DAGs that its events start.
	Schedules []Scheduled `json:"scheduled_dags"`
	// Inactive keeps it out of the usual list. It still takes events.
	Inactive bool `json:"-"`
}

// Scheduled names a DAG that an asset schedules.
type Scheduled struct {
	DAG string `json:"dag_id"`
}

// A Run is a DAG run that was created.
type Run struct {
	DAG  string          `json:"dag_id"`
	ID   string          `json:"dag_run_id"`
	Conf json.RawMessage `json:"conf"`
	// LogicalDate is a string or null.
	LogicalDate json.RawMessage `json:"logical_date"`
}

// An AssetEvent is one that was created.
type AssetEvent struct {
	AssetID int                        `json:"asset_id"`
	Extra   map[string]json.RawMessage `json:"extra"`
}

// State is all that the server knows.
type State struct {
	DAGs         map[string]DAG
	Assets       []Asset
	RunIDPattern *regexp.Regexp
	// Tokens has each that was granted, and whether it is still valid.
	Tokens map[string]bool
	Runs   []Run
	Events []AssetEvent
}

// A Server runs until its test ends.
type Server struct {
	// Addr is its host:port.
	Addr string

	mu    sync.Mutex
	state State
}

type object = map[string]any

// Start serves on loopback.
func Start(tb testing.TB) *Server {
	tb.Helper()
	s := &Server{state: State{
		DAGs: map[string]DAG{}, Tokens: map[string]bool{}, RunIDPattern: regexp.MustCompile(`^[A-Za-z0-9_.~:+-]+$`),
	}}
	routes := http.NewServeMux()
	routes.Handle("POST "+Prefix+"/auth/token", s.serve((*State).grant))
	routes.Handle("POST "+Prefix+"/api/v2/dags/{dag}/dagRuns", s.serve(authorized((*State).createRun)))
	routes.Handle("GET "+Prefix+"/api/v2/dags/{dag}", s.serve(authorized((*State).describeDAG)))
	routes.Handle("GET "+Prefix+"/api/v2/dags/{dag}/details", s.serve(authorized((*State).describeDAG)))
	routes.Handle("GET "+Prefix+"/api/v2/dags/{dag}/dagRuns/{run}", s.serve(authorized((*State).describeRun)))
	routes.Handle("GET "+Prefix+"/api/v2/assets", s.serve(authorized((*State).listAssets)))
	routes.Handle("POST "+Prefix+"/api/v2/assets/events", s.serve(authorized((*State).createEvent)))
	server := httptest.NewServer(routes)
	tb.Cleanup(server.Close)
	s.Addr = server.Listener.Addr().String()
	return s
}

// With reads or changes the state.
func (s *Server) With(use func(*State)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	use(&s.state)
}

type route func(*State, *http.Request) (status int, body any)

func (s *Server) serve(answer route) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.With(func(state *State) {
			status, body := answer(state, r)
			if status >= http.StatusBadRequest {
				body = object{"detail": body}
			}
			w.Header().Set("Content-Type", "application/json")
			w.WriteHeader(status)
			_ = json.NewEncoder(w).Encode(body) // the client may have gone
		})
	})
}

func authorized(next route) route {
	return func(s *State, r *http.Request) (int, any) {
		token, given := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
		switch valid, known := s.Tokens[token]; {
		case given && !known:
			return http.StatusForbidden, "invalid token " + token
		case !valid:
			return http.StatusUnauthorized, "no token, or an expired one"
		}
		return next(s, r)
	}
}

// decode is as strict as Airflow, and returns the detail of a 422.
func decode(r *http.Request, into any) (detail []object) {
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(into); err != nil || r.Header.Get("Content-Type") != "application/json" {
		return []object{{"loc": []string{"body"}, "msg": fmt.Sprint(err)}}
	}
	return nil
}

func (s *State) grant(r *http.Request) (int, any) {
	var body struct{ Username, Password string }
	if detail := decode(r, &body); detail != nil {
		return http.StatusUnprocessableEntity, detail
	}
	if body.Username != Username || body.Password != Password {
		return http.StatusUnauthorized, "invalid credentials " + body.Password
	}
	token := rand.Text()
	s.Tokens[token] = true
	return http.StatusCreated, object{"access_token": token}
}

func (s *State) createRun(r *http.Request) (int, any) {
	var body struct {
		ID          string          `json:"dag_run_id"`
		LogicalDate json.RawMessage `json:"logical_date"`
		Conf        json.RawMessage `json:"conf"`
	}
	var conf map[string]json.RawMessage
	name := r.PathValue("dag")
	dag, known := s.DAGs[name]
	switch detail := decode(r, &body); {
	case detail != nil:
		return http.StatusUnprocessableEntity, detail
	case body.LogicalDate == nil:
		return http.StatusUnprocessableEntity, []object{{"loc": []string{"body", "logical_date"}, "type": "missing"}}
	case json.Unmarshal(body.Conf, &conf) != nil:
		return http.StatusUnprocessableEntity, []object{{"loc": []string{"body", "conf"}, "type": "dict_type"}}
	case !known:
		return http.StatusNotFound, fmt.Sprintf("Dag with dag_id: '%s' not found", name)
	case dag.ImportErrors:
		return http.StatusBadRequest, fmt.Sprintf("Dag with dag_id: '%s' has import errors and cannot be triggered", name)
	case !s.RunIDPattern.MatchString(body.ID):
		return http.StatusBadRequest, fmt.Sprintf("The run_id provided '%s' does not match", body.ID)
	case dag.Needs != "" && conf[dag.Needs] == nil:
		return http.StatusBadRequest, fmt.Sprintf("Invalid input for param %s: %s", dag.Needs, body.Conf)
	case bytes.Contains(body.Conf, []byte(`\u0000`)):
		return http.StatusUnprocessableEntity, object{"reason": "Value rejected by database", "statement": "hidden"}
	case slices.ContainsFunc(s.Runs, func(run Run) bool {
		sameDate := string(body.LogicalDate) != "null" && bytes.Equal(run.LogicalDate, body.LogicalDate)
		return run.DAG == name && (run.ID == body.ID || sameDate)
	}):
		return http.StatusConflict, object{"reason": "Unique constraint violation", "statement": "hidden"}
	}
	s.Runs = append(s.Runs, Run{name, body.ID, body.Conf, body.LogicalDate})
	return http.StatusOK, s.Runs[len(s.Runs)-1]
}

func (s *State) describeRun(r *http.Request) (int, any) {
	for _, run := range s.Runs {
		if run.DAG == r.PathValue("dag") && run.ID == r.PathValue("run") {
			return http.StatusOK, run
		}
	}
	return http.StatusNotFound, "no such run"
}

func (s *State) describeDAG(r *http.Request) (int, any) {
	name := r.PathValue("dag")
	dag, known := s.DAGs[name]
	switch {
	case dag.Hidden:
		return http.StatusForbidden, "Forbidden"
	case !known:
		return http.StatusNotFound, fmt.Sprintf("Dag with id %s was not found", name)
	}
	params := object{dag.Param: object{"value": "mine"}, dag.Needs: object{"value": nil}}
	return http.StatusOK, object{"dag_id": name, "is_paused": dag.Paused, "params": params}
}

func (s *State) listAssets(r *http.Request) (int, any) {
	like := func(parameter, value string) bool {
		pattern := strings.NewReplacer("%", ".*", "_", ".").Replace(regexp.QuoteMeta(r.FormValue(parameter)))
		return regexp.MustCompile("(?i)" + pattern).MatchString(value)
	}
	matches := slices.DeleteFunc(append([]Asset{}, s.Assets...), func(a Asset) bool {
		return !like("name_pattern", a.Name) || !like("uri_pattern", a.URI) ||
			a.Inactive && r.FormValue("only_active") != "false"
	})
	offset, _ := strconv.Atoi(r.FormValue("offset"))
	limit, _ := strconv.Atoi(r.FormValue("limit"))
	page := matches[min(offset, len(matches)):min(offset+cmp.Or(limit, 50), len(matches))]
	return http.StatusOK, object{"assets": page, "total_entries": len(matches)}
}

func (s *State) createEvent(r *http.Request) (int, any) {
	var event AssetEvent
	if detail := decode(r, &event); detail != nil {
		return http.StatusUnprocessableEntity, detail
	}
	if !slices.ContainsFunc(s.Assets, func(a Asset) bool { return a.ID == event.AssetID }) {
		return http.StatusNotFound, "no such asset"
	}
	if event.Extra == nil {
		event.Extra = map[string]json.RawMessage{}
	}
	event.Extra["from_rest_api"] = json.RawMessage("true")
	s.Events = append(s.Events, event)
	return http.StatusOK, event
}
