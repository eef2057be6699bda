package all_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/testing/kindtest"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
)

func TestTopicPatternsThatCannotWorkAreRefused(t *testing.T) {
	_, report := load(t, map[string]string{"t.yaml": `streams:
  a: {kafka: {brokers: k.test, topics: ['^a\.\d{1,3}', '^b.+x']}}
  apart: {kafka: {brokers: k.test, topics: ['^aa.*', '^b.+y$', a.1234]}}
  elsewhere: {kafka: {brokers: k.test, topics: [a.1], group: own}}
  named: {kafka: {brokers: k.test, topics: [a.12]}}
  wider: {kafka: {brokers: k.test, topics: ['^b.*zx']}}
  broken: {kafka: {brokers: k.test, topics: ['^a)|(b']}}
  glob: {kafka: {brokers: k.test, topics: ['orders.*']}}
  dead: {kafka: {brokers: k.test, topics: ['^c.*'], dead_letter_topic: c.dead}}
  shared: {kafka: {brokers: k.test, topics: ['^d.*'], share_group: g}}
`})
	wantMistakesAt(t, report,
		`5: streams.named: stream "a" also reads what both ^a\.\d{1,3} and a.12 can stand for`,
		`6: streams.wider: stream "a" also reads what both ^b.*zx and ^b.+x`,
		"7: streams.broken.kafka.topics: the topic pattern ^a)|(b is not a regular expression",
		`8: streams.glob.kafka.topics: "orders.*" is not a topic name`,
		`9: streams.dead.kafka.dead_letter_topic: dead-letter topic "c.dead" is also read`,
		"10: streams.shared.kafka.topics: a share group cannot read the pattern",
	)
}

func TestASinkThatFeedsItsStreamsPatternIsALoop(t *testing.T) {
	for _, c := range []struct {
		source, sink string
		loops        bool
	}{
		{`kafka: {brokers: k.test, topics: ['^a.*']}`, `kafka: {brokers: k.test, topic: alerts}`, true},
		{`kafka: {brokers: k.test, topics: ['^a.']}`, `kafka: {brokers: k.test, topic: alerts}`, false},
		{`file: {path: "logs/*.jsonl"}`, `file: {path: logs/out.jsonl}`, true},
		{`file: {path: logs, glob: "*.jsonl", exclude: "out*"}`, `file: {path: logs/out.jsonl}`, false},
	} {
		path := filepath.Join(t.TempDir(), "t.yaml")
		text := "streams: {s: {" + c.source + "}}\ntriggers: {t: {stream: s, to: [out]}}\nsinks: {out: {" + c.sink + "}}"
		sinktest.Must(t, os.WriteFile(path, []byte(text), 0o600))
		loaded, err := config.Load(path, kindtest.BuiltIn())
		sinktest.Must(t, err)
		warnings := loaded.Warnings()
		if loops := len(warnings) > 0 && strings.Contains(warnings[0].Message, "loop"); loops != c.loops {
			t.Errorf("%s with %s has the warnings %+v", c.source, c.sink, warnings)
		}
	}
}
