package api

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/holds/giveup"
)

// A refusal is an answer that is an error.
type refusal struct {
	code     int
	Message  string    `json:"error"`
	Mistakes []mistake `json:"mistakes,omitempty"`
}

// A mistake is one thing wrong with a request. Line is 0 unless it lies in a trigger's definition.
type mistake struct {
	Key     string `json:"key"`
	Line    int    `json:"line"`
	Message string `json:"message"`
}

var errNoStore = refuse(http.StatusServiceUnavailable, "the store is not open yet")

func refuse(code int, format string, args ...any) *refusal {
	return &refusal{code: code, Message: fmt.Sprintf(format, args...)}
}

func refuseMistakes(mistakes []mistake) *refusal {
	const mostListed = 100
	mistakes = mistakes[:min(len(mistakes), mostListed)]
	lines := make([]string, len(mistakes))
	for i, m := range mistakes {
		lines[i] = strings.TrimPrefix(m.Key+": "+m.Message, ": ")
	}
	return &refusal{http.StatusBadRequest, strings.Join(lines, "\n"), mistakes}
}

func (r *refusal) Error() string { return r.Message }

func (r *refusal) send(w http.ResponseWriter) {
	if r.code == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	body, _ := encode(r) // strings and numbers always encode
	send(w, r.code, "application/json", body)
}

// explain turns an error into an answer. It redacts only the store's errors. The others quote the request, and if part
// of that came back hidden, the caller would know that it had guessed a secret.
func (h *handler) explain(err error) *refusal {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r
	}
	if found, ok := errors.AsType[decode.Mistakes](err); ok {
		mistakes := make([]mistake, len(found))
		for i, m := range found {
			mistakes[i] = mistake{m.Key, m.Line, m.Message}
		}
		return refuseMistakes(mistakes)
	}
	switch {
	case errors.Is(err, control.ErrNotFound), errors.Is(err, giveup.ErrNotWaiting):
		return refuse(http.StatusNotFound, "%v", err)
	case errors.Is(err, control.ErrInFile), errors.Is(err, control.ErrTooMany):
		return refuse(http.StatusConflict, "%v", err)
	case errors.Is(err, control.ErrExists):
		return refuse(http.StatusPreconditionFailed, "%v", err)
	}
	return refuse(http.StatusServiceUnavailable, "store: %s", h.daemon.Redact(err.Error()))
}
