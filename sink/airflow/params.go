package airflow

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/findings"
)

// dagParams keeps the default conf from replacing a DAG's params, as Airflow lets a conf do without a word.
type dagParams struct {
	api      *api
	dag      string
	findings findings.List

	mu     chans.Mutex // guards the rest, and is held while asking
	valued []string    // the params that have a value of their own
	asked  time.Time
}

// spare takes the fields that would replace a param's own value out of a conf that is the whole event. A param with no
// value can only be meant to receive the event's field, and so can one named data.
func (p *dagParams) spare(ctx context.Context, conf map[string]json.RawMessage) error {
	if err := p.mu.Lock(ctx); err != nil {
		return err
	}
	defer p.mu.Unlock()
	if time.Since(p.asked) > checkPeriod {
		if err := p.ask(ctx); err != nil {
			return err
		}
	}
	var omitted []string
	for _, name := range p.valued {
		if name != "data" && conf[name] != nil {
			delete(conf, name)
			omitted = append(omitted, name)
		}
	}
	if len(omitted) == 0 {
		p.findings.Clear("params")
		return nil
	}
	p.findings.Warn("params", fmt.Sprintf("the conf leaves out the event's fields that would replace these params of %s: "+
		`%s. Set data, such as to event.data or {"event": event}`, p.dag, strings.Join(omitted, ", ")))
	return nil
}

// ask fails only if a later try may tell. A user who may not read the DAG can still start it.
func (p *dagParams) ask(ctx context.Context) error {
	reply, err := p.api.call(ctx, http.MethodGet, "api/v2/dags/"+p.dag+"/details", nil, nil)
	switch {
	case err != nil:
		return err
	case reply.Status == http.StatusTooManyRequests || reply.Status >= http.StatusBadGateway:
		return p.api.failure(reply)
	case reply.Status == http.StatusNotFound: // The DAG may be there by the time that the run is retried.
		return nil
	}
	p.asked = time.Now()
	var details struct{ Params map[string]json.RawMessage }
	if reply.Status == http.StatusOK && json.Unmarshal(reply.Body, &details) == nil {
		p.valued = withValues(details.Params)
	}
	return nil
}

func withValues(params map[string]json.RawMessage) (names []string) {
	for name, value := range params {
		var param struct{ Value json.RawMessage }
		if json.Unmarshal(value, &param) == nil { // Otherwise it is a bare value.
			value = param.Value
		}
		if !slices.Contains([]string{"", "null", `""`}, string(value)) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}
