package config_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/producer"
)

// labelled is a kind of broker with a map of secrets, which it is careless with.
type labelled struct {
	Labels map[string]string `key:"labels,secret"`
}

func (l *labelled) Opener(config.Environment) (producer.Opener, error) {
	if value, ok := l.Labels["quoted"]; ok {
		return nil, fmt.Errorf("cannot use %q", value)
	}
	return nil, nil
}

func loadLabels(t *testing.T, labels string, environ ...string) (map[string]string, error) {
	t.Helper()
	kinds := []config.Kind{{Name: "q", New: func() config.Broker { return new(labelled) }}}
	path := write(t, "streams: {s: {q: {labels: "+labels+"}}}")
	c, err := config.Load(path, config.Options{Environ: environ, Kinds: kinds})
	if err != nil {
		return nil, err
	}
	return c.Streams[0].Broker.(*labelled).Labels, nil
}

func TestMapsExpandAndAreOverridden(t *testing.T) {
	const prefix = "TRIGGERD_STREAMS__S__Q__LABELS__"
	got, err := loadLabels(t, `{Plain: 7, Empty: "", Expanded: "a ${A}", X-Token: "${UNSET}", lower: old}`,
		"A=b", prefix+"X_TOKEN=${A}", prefix+"LOWER=new", prefix+"ADDED_One=1")
	want := map[string]string{
		"Plain": "7", "Empty": "", "Expanded": "a b", "X-Token": "${A}", "lower": "new", "ADDED_One": "1",
	}
	if diff := cmp.Diff(want, got); diff != "" || err != nil {
		t.Error(err, diff)
	}
}

func TestMistakesInMapsShowNoSecret(t *testing.T) {
	for labels, want := range map[string]string{
		`hunter2`:           "labels: want keys and values, found a single value",
		`{a: [hunter2]}`:    "labels.a: want a single value, found a list",
		`{a: "${UNSET}"}`:   "labels.a: the environment variable UNSET is not set",
		`{a: b,hunter2}`:    "labels: a name has no value",
		`{a:hunter2}`:       "labels: a name has no value",
		`{quoted: hunter2}`: `cannot use "(hidden)"`,
	} {
		_, err := loadLabels(t, labels)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %s", labels, err, want)
		}
	}
}
