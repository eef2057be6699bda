package all_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	pb "cloud.google.com/go/pubsub/v2/apiv1/pubsubpb"
	"golang.org/x/text/encoding/unicode"

	"github.com/triggerd/triggerd/internal/testing/pubsubtest"
	"github.com/triggerd/triggerd/producer"
)

// wantMistakesAt checks a report's lines by how they begin, and that none shows the secret "hunter2".
func wantMistakesAt(t *testing.T, report string, want ...string) {
	t.Helper()
	begins := func(got, want string) bool { return strings.HasPrefix(got, "t.yaml:"+want) }
	if !slices.EqualFunc(strings.Split(report, "\n"), want, begins) || strings.Contains(report, "hunter2") {
		t.Errorf("got:\n%s", report)
	}
}

func TestPubSubSettingsReachTheBroker(t *testing.T) {
	project := pubsubtest.Fake(t)
	feed, dead := project.NewFeed(nil), project.NewFeed(nil)
	feed.Publish(&pb.PubsubMessage{Data: []byte("first")})
	source, m := firstMessage(t, map[string]string{"t.yaml": fmt.Sprintf(
		"streams: {s: {pubsub: {subscription: %s, emulator: %q, dead_letter_topic: %s, reject_policy: reject_first}}}",
		feed.Subscription, project.Server.Addr, dead.Topic)})
	both := producer.Outcome{Failed: 1, Rejected: 1, Reason: "no"}
	if err := source.Advance(t.Context(), []producer.Settled{{Message: m, Outcome: both}}); err != nil {
		t.Fatal(err)
	}
	if letters := dead.Take(time.Minute); len(letters) != 1 {
		t.Errorf("got %d dead letters, want 1", len(letters))
	}
}

func TestPubSubMistakesAreReportedAtTheirKeys(t *testing.T) {
	t.Setenv("PUBSUB_EMULATOR_HOST", "")
	const key = `{"type": "service_account", "private_key": "hunter2"}`
	_, report := load(t, map[string]string{
		"utf16.json": must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(key)),
		"other.json": "[]",
		"cut.json":   key[:len(key)-1],
		"t.yaml": `streams:
  a:
    pubsub:
      subscription: clicks
      dead_letter_topic: projects/p/dead
      ack_deadline: 5s
      credentials_file: cut.json
  b: {pubsub: {project: p, subscription: s, credentials_file: utf16.json}}
  c: {pubsub: {subscription: projects/p/subscriptions/s}}
  d: {pubsub: {project: p, subscription: d, credentials_file: "${KEY}"}}
  e: {pubsub: {project: p, credentials_file: other.json}}
`}, "KEY="+key)
	wantMistakesAt(t, report,
		`4: streams.a.pubsub.subscription: no project is given`,
		`5: streams.a.pubsub.dead_letter_topic: dead-letter topic "projects/p/dead" is not of the form`,
		`6: streams.a.pubsub.ack_deadline: ack deadline 5s`,
		`7: streams.a.pubsub.credentials_file: cut.json is not valid JSON, at line 1`,
		`9: streams.c: stream "b" also reads projects/p/subscriptions/s`,
		`10: streams.d.pubsub.credentials_file: want the path of a file`,
		`11: streams.e.pubsub: "subscription" is required`,
		`11: streams.e.pubsub.credentials_file: other.json is not the JSON key`,
	)
}
