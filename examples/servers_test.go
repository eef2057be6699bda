package examples_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/airflowtest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/oauthtest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/redistest"
	"github.com/triggerd/triggerd/internal/testing/sqstest"
	"github.com/triggerd/triggerd/internal/testing/testserver"
)

// variables are those by which a recipe's configuration names an outside server.
var variables = map[string]struct {
	// placeholder is the value for `check` and `test`, which connect to nothing.
	placeholder string
	// start starts the server on loopback, and returns the value. Without it, the value is the placeholder.
	start func(*servers, *testing.T) string
}{
	"KAFKA":               {"127.0.0.1:1", (*servers).startKafka},
	"WEBHOOK_URL":         {"http://127.0.0.1:1/", (*servers).startWebhook},
	"APP_DATABASE":        {"postgres://127.0.0.1:1/app", (*servers).startPostgres},
	"REDIS_URL":           {"redis://127.0.0.1:1", (*servers).startRedis},
	"QUEUE_URL":           {"http://127.0.0.1:1/1/q", (*servers).startQueue},
	"KAFKA_TLS":           {placeholder: "false"},
	"OAUTH_TOKEN_URL":     {"http://127.0.0.1:1/", (*servers).startIssuer},
	"OAUTH_CLIENT_ID":     {placeholder: oauthtest.ClientID},
	"OAUTH_CLIENT_SECRET": {placeholder: oauthtest.ClientSecret},
	"AIRFLOW_URL":         {"http://127.0.0.1:1", (*servers).startAirflow},
	"AIRFLOW_USERNAME":    {placeholder: airflowtest.Username},
	"AIRFLOW_PASSWORD":    {placeholder: airflowtest.Password},
}

func placeholders() []string {
	var env []string
	for name, variable := range variables {
		env = append(env, name+"="+variable.placeholder)
	}
	return env
}

// A configuration is the part of a triggerd.yaml that says how to run the recipe.
type configuration struct {
	Streams map[string]struct {
		File, Directory any
		Kafka           struct{ Topics []string }
	}
	Sinks map[string]struct {
		Airflow struct{ DAG string }
		Kafka   struct{ Topic string }
	}
}

func (c configuration) readsLocalFiles() bool {
	for _, stream := range c.Streams {
		if stream.File != nil || stream.Directory != nil {
			return true
		}
	}
	return false
}

// servers are those that one recipe runs against.
type servers struct {
	settings configuration
	env      []string
	// recordings has a function for each server that records what it receives.
	recordings []func() []string
}

// startServers starts a server for each of the variables that the configuration's text uses.
func startServers(t *testing.T, text string, settings configuration) *servers {
	t.Helper()
	s := &servers{settings: settings}
	for name, variable := range variables {
		value := variable.placeholder
		if variable.start != nil && strings.Contains(text, "${"+name) {
			value = variable.start(s, t)
		}
		s.env = append(s.env, name+"="+value)
	}
	return s
}

func (s *servers) received() []string {
	var bodies []string
	for _, recording := range s.recordings {
		bodies = append(bodies, recording()...)
	}
	return bodies
}

func (s *servers) startKafka(t *testing.T) string {
	t.Helper()
	kafkatest.RequireKcat(t)
	cluster := kafkatest.Start(t)
	for _, stream := range s.settings.Streams {
		for _, topic := range stream.Kafka.Topics {
			cluster.CreateTopic(topic, 2)
		}
	}
	for _, sink := range s.settings.Sinks {
		if sink.Kafka.Topic != "" {
			cluster.CreateTopic(sink.Kafka.Topic, 2)
		}
	}
	cluster.AcceptTokens()
	return cluster.Brokers[0]
}

// startQueue sends the recipe's sample messages itself, since its README does that with the AWS CLI.
func (s *servers) startQueue(t *testing.T) string {
	t.Helper()
	queue := sqstest.Start(t).Queue(t, "", nil)
	samples, err := filepath.Glob(filepath.Join(path.Base(path.Dir(t.Name())), "*.jsonl"))
	must(t, err)
	for _, name := range samples {
		must(t, queue.Send(t.Context(), "", strings.Split(strings.TrimSpace(read(t, name)), "\n")...))
	}
	s.env = append(s.env, sqstest.Environment()...)
	return queue.URL
}

func (*servers) startIssuer(t *testing.T) string {
	t.Helper()
	return oauthtest.Start(t, oauthtest.Options{}).TokenURL
}

func (s *servers) startPostgres(t *testing.T) string {
	t.Helper()
	testserver.Require(t, "psql", "install PostgreSQL's client")
	return pgtest.Database(t)
}

func (s *servers) startRedis(t *testing.T) string {
	t.Helper()
	testserver.Require(t, "redis-cli", "install Redis")
	return redistest.Start(t, redistest.Options{}).URL
}

// startWebhook records the body of each request.
func (s *servers) startWebhook(t *testing.T) string {
	t.Helper()
	var mu sync.Mutex
	var bodies []string
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, request *http.Request) {
		body, err := io.ReadAll(request.Body)
		if err != nil {
			t.Error(err)
		}
		mu.Lock()
		defer mu.Unlock()
		bodies = append(bodies, string(body))
	}))
	t.Cleanup(receiver.Close)
	s.recordings = append(s.recordings, func() []string {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(bodies)
	})
	return receiver.URL
}

// startAirflow starts an emulator that has the configuration's DAGs, and records the conf of each run.
func (s *servers) startAirflow(t *testing.T) string {
	t.Helper()
	airflow := airflowtest.Start(t)
	airflow.With(func(state *airflowtest.State) {
		for _, sink := range s.settings.Sinks {
			state.DAGs[sink.Airflow.DAG] = airflowtest.DAG{}
		}
	})
	s.recordings = append(s.recordings, func() (confs []string) {
		airflow.With(func(state *airflowtest.State) {
			for _, run := range state.Runs {
				confs = append(confs, string(run.Conf))
			}
		})
		return confs
	})
	return "http://" + airflow.Addr + airflowtest.Prefix
}
