package config_test

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/producer"
)

func TestTooManyValuesAreRefusedBeforeParsing(t *testing.T) {
	for _, text := range []string{
		"{\n\"x-a\": [" + strings.Repeat("1,", 1_000_000) + "1]}", "x-a:\n " + strings.Repeat("- ", 1_000_000),
	} {
		if got := mistakes(t, text); !strings.HasPrefix(got, "t.yaml:2: the configuration passes the limit of a million") {
			t.Errorf("%.20q: got %.200s", text, got)
		}
	}
}

func TestTheReportEndsAfterAThousandMistakes(t *testing.T) {
	for _, section := range []string{"log", "streams", "triggers", "sinks"} {
		var text strings.Builder
		text.WriteString(section + ":\n")
		for i := range 1200 {
			fmt.Fprintf(&text, "  n%d: 1\n", i)
		}
		lines := strings.Split(mistakes(t, text.String()), "\n")
		if last := lines[len(lines)-1]; len(lines) != 1001 || last != "t.yaml: stopped after 1000 mistakes" {
			t.Errorf("%s: got %d lines, ending in %s", section, len(lines), last)
		}
	}
}

func TestTooManyBodiesAreRefusedBeforeAnyIsKept(t *testing.T) {
	loaded, err := config.LoadBodies(write(t, strings.Repeat("1\n", 1_044_496)), "", load(t, clean))
	if err == nil || !strings.Contains(err.Error(), "t.yaml:1044496: the messages") || len(loaded.Samples) > 0 {
		t.Errorf("got %d samples and %v", len(loaded.Samples), err)
	}
}

func TestAPEMFileHasTheSameLimitAsAConfiguration(t *testing.T) {
	path := write(t, "")
	if err := os.Truncate(path, 17<<20); err != nil {
		t.Fatal(err)
	}
	if _, err := config.ReadPEM(path); err == nil || !strings.Contains(err.Error(), "limit of 16 MiB") {
		t.Errorf("got %v", err)
	}
}

type addressed struct {
	Struct netip.Addr `key:"struct"`
	Slice  net.IP     `key:"slice"`
	Absent netip.Addr `key:"absent"`
}

func (*addressed) Opener(config.Environment) (producer.Opener, error) { return nil, nil }

func TestAStructOrSliceThatReadsTextIsOneValue(t *testing.T) {
	kinds := []config.Kind{{Name: "own", New: func() config.Broker { return new(addressed) }}}
	path := write(t, "streams: {s: {own: {struct: 127.0.0.1, slice: 127.0.0.2}}}")
	c, err := config.Load(path, config.Options{Kinds: kinds})
	if err != nil {
		t.Fatal(err)
	}
	if got := fmt.Sprint(c.Streams[0].Broker); got != "&{127.0.0.1 127.0.0.2 invalid IP}" {
		t.Errorf("got %s", got)
	}
}
