package builtin

import (
	"fmt"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds/secure"
	"github.com/triggerd/triggerd/internal/daemon/kinds/sinkkeys"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/airflow"
)

//nolint:lll // A tag cannot be wrapped.
type airflowSettings struct {
	URL         string      `key:"url,required,secret" doc:"Where Airflow's web pages begin, without /api/v2."`
	Username    string      `key:"username" doc:"The user to get tokens for."`
	Password    string      `key:"password,secret" doc:"The user's password."`
	Token       string      `key:"token,secret" doc:"A token to use as it stands, in place of those."`
	DAG         string      `key:"dag,nonempty" doc:"The DAG to run for each event."`
	Asset       string      `key:"asset,nonempty" doc:"The name of an asset to post events for, in place of dag."`
	AssetURI    string      `key:"asset_uri,nonempty" doc:"The asset's URI, in place of its name."`
	Data        string      `key:"data,nonempty" doc:"An expression for the conf or the extra, if not the event."`
	LogicalDate string      `key:"logical_date,nonempty" doc:"An expression for the run's logical date, such as event.time."`
	TLS         *secure.TLS `key:"tls,toggle" doc:"Changes whom an https:// URL trusts, or adds a client certificate."`
}

func (s *airflowSettings) Sink(env config.SinkEnvironment) (sink.Sink, error) {
	keys := sinkkeys.Reader{Vars: env.Vars}
	return keys.Result(airflow.New(airflow.Config{
		URL: s.URL, Username: s.Username, Password: s.Password, Token: s.Token, TLS: keys.TLS(s.TLS, env.Logger),
		DAG: s.DAG, Asset: s.Asset, AssetURI: s.AssetURI, Data: keys.JSON("data", s.Data), Logger: env.Logger,
		LogicalDate: asDate(keys.Text("logical_date", s.LogicalDate)),
	}))
}

// asDate reads a text as a date or a time, which is in UTC unless it has a zone. Nil gives nil.
func asDate(render sinkkeys.Render) func(persist.Event) (time.Time, error) {
	if render == nil {
		return nil
	}
	return func(event persist.Event) (time.Time, error) {
		text, err := render(event)
		if err != nil {
			return time.Time{}, err
		}
		for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05", time.DateOnly} {
			if date, err := time.Parse(layout, strings.Replace(strings.TrimSpace(string(text)), " ", "T", 1)); err == nil {
				return date, nil
			}
		}
		return time.Time{}, fmt.Errorf("%.50q is not a timestamp, or a date such as 2026-01-31", text)
	}
}
