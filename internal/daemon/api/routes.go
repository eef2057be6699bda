package api

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/recorder"
	"github.com/triggerd/triggerd/internal/daemon/web"
	"github.com/triggerd/triggerd/persist"
)

// An endpoint is one method of one path.
type endpoint struct {
	method, path string
	// parameters are all that the query may hold, with spaces between.
	parameters string
	// serve returns an error only if it has not begun to answer.
	serve func(*handler, *call) error
}

var endpoints = []endpoint{
	{"GET", "/healthz", "", (*handler).health},
	{"GET", "/readyz", "", (*handler).readiness},
	{"GET", "/metrics", "", (*handler).metrics},
	{"GET", "/v1/openapi.json", "", (*handler).description},
	{"GET", "/v1/status", "", (*handler).status},
	{"GET", "/v1/history", "", (*handler).history},
	{"GET", "/v1/recorder", "stream trigger q limit download", (*handler).timelines},
	{"GET", "/v1/triggers", "q stream state offset limit", (*handler).listTriggers},
	{"POST", "/v1/triggers", "prune dry_run", (*handler).applyTriggers},
	{"GET", "/v1/triggers/{name}", "", (*handler).getTrigger},
	{"PUT", "/v1/triggers/{name}", "", (*handler).putTrigger},
	{"DELETE", "/v1/triggers/{name}", "", change((*control.Catalog).Delete)},
	{"POST", "/v1/triggers/{name}/pause", "", changeTrigger((*control.Catalog).PauseTrigger)},
	{"POST", "/v1/triggers/{name}/resume", "", changeTrigger((*control.Catalog).ResumeTrigger)},
	{"POST", "/v1/sinks/{name}/pause", "", change((*control.Catalog).PauseSink)},
	{"POST", "/v1/sinks/{name}/resume", "", change((*control.Catalog).ResumeSink)},
	{"POST", "/v1/sinks/{name}/dead-letter", "", (*handler).giveUp},
	{"GET", "/v1/events", "after before limit order stream trigger wait follow", (*handler).events},
	{"GET", "/v1/dead", "after before limit order stream trigger sink", (*handler).deadLetters},
	{"POST", "/v1/dead/retry", "", changeDeadLetters(persist.Store.RequestRetry)},
	{"POST", "/v1/dead/drop", "", changeDeadLetters(persist.Store.DropDeadLetters)},
	{"POST", "/v1/try", "", (*handler).try},
}

// probes need no token.
var probes = []string{"/healthz", "/readyz"}

// A handler is what the endpoints share.
type handler struct {
	daemon Daemon
	flight *recorder.Recorder
	guard  *guard
	// openAPI builds the document when it is first asked for.
	openAPI func() (object, error)
	// serving ends when the server begins to close.
	serving context.Context
	// followers holds a token for each open stream or long poll.
	followers chan struct{}
	// trying is held while a message is being tried.
	trying chans.Mutex
	// applying is held while a set of triggers is in memory.
	applying chans.Mutex
}

func newHandler(serving context.Context, g *guard, daemon Daemon, flight *recorder.Recorder) http.Handler {
	h := &handler{
		daemon: daemon, flight: flight, guard: g, serving: serving,
		openAPI:   sync.OnceValues(func() (object, error) { return openAPI(daemon.TriggerKinds()) }),
		followers: make(chan struct{}, maxFollowers), trying: chans.NewMutex(), applying: chans.NewMutex(),
	}
	paths := map[string]map[string]endpoint{"/v1/": nil}
	for _, e := range endpoints {
		if paths[e.path] == nil {
			paths[e.path] = map[string]endpoint{}
		}
		paths[e.path][e.method] = e
	}
	mux := http.NewServeMux()
	mux.Handle("/", web.Handler())
	for path, methods := range paths {
		mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			working, cancel := context.WithTimeout(r.Context(), workTimeout)
			defer cancel()
			if err := h.dispatch(&call{ctx: working, w: w, r: r}, methods); err != nil {
				h.explain(err).send(w)
			}
		})
	}
	return g.before(mux)
}

func (h *handler) dispatch(c *call, methods map[string]endpoint) error {
	if err := h.guard.authorize(c.r); err != nil && !slices.Contains(probes, c.r.Pattern) {
		c.w.Header().Set("WWW-Authenticate", `Bearer realm="triggerd"`)
		return err
	}
	e, allowed := methods[c.r.Method]
	if c.r.Method == http.MethodHead {
		e, allowed = methods[http.MethodGet]
	}
	switch {
	case methods == nil:
		return refuse(http.StatusNotFound, "there is no such route; /v1/openapi.json lists them")
	case !allowed:
		names := strings.Join(slices.Sorted(maps.Keys(methods)), ", ")
		c.w.Header().Set("Allow", names)
		return refuse(http.StatusMethodNotAllowed, "this route takes only %s", names)
	case strings.HasPrefix(e.path, "/v1/"): // probers and scrapers add parameters of their own
		if err := c.parseQuery(strings.Fields(e.parameters)); err != nil {
			return err
		}
	}
	return e.serve(h, c)
}
