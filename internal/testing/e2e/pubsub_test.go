package e2e

import (
	"context"
	"fmt"
	"strings"
	"testing"

	pb "cloud.google.com/go/pubsub/v2/apiv1/pubsubpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/pubsubtest"
)

func TestPubSubSurvivesKillsInMidStream(t *testing.T) {
	t.Parallel()
	project := pubsubtest.Fake(t)
	feed := project.NewFeed(nil)
	p := daemontest.New(t, `
streams:
  clicks:
    pubsub: {subscription: %s, ack_deadline: 3s, quiet_period: 1s}
triggers:
  all: {stream: clicks, emit: body.n}
`, feed.Subscription)
	p.Env = []string{"PUBSUB_EMULATOR_HOST=" + project.Server.Addr}
	feed.Publish(&pb.PubsubMessage{Data: []byte("not JSON")})

	// With acks refused, each kill leaves messages that are stored and leased to a dead process.
	project.Server.SetFaults(pubsubtest.Faults{Refuse: func(_ context.Context, method string, _ any) error {
		if method == "Acknowledge" {
			return status.Error(codes.Unavailable, "not now")
		}
		return nil
	}})
	var want []string
	for round := range 3 {
		messages := make([]*pb.PubsubMessage, 600)
		for i := range messages {
			messages[i] = &pb.PubsubMessage{Data: fmt.Appendf(nil, `{"n":%d}`, len(want))}
			want = append(want, fmt.Sprint("all ", len(want)))
		}
		feed.Publish(messages...)
		if round == 1 {
			project.Server.SetFaults(pubsubtest.Faults{})
		}
		p.KillInMidStream(1 + 50*round)
	}
	p.MustRun("run", "--drain")
	p.WantEvents(want...)
	if unacked, dead := project.Server.Unacked(), p.Rows("dead", "list"); unacked != 0 || len(dead) != 1 {
		t.Errorf("%d messages are unacked, and the dead letters are %+v", unacked, dead)
	}
}

func TestPubSubStreamsThatCannotOpenStopNoOther(t *testing.T) {
	t.Parallel()
	open, locked := pubsubtest.Fake(t), pubsubtest.Fake(t)
	feed := open.NewFeed(nil)
	feed.Publish(&pb.PubsubMessage{Data: []byte("7")})
	locked.Server.SetFaults(pubsubtest.Faults{Token: "something else"})
	p := daemontest.New(t, `
drain_timeout: 2s
streams:
  good: {pubsub: {subscription: %[1]s, emulator: %[2]q, ack_deadline: 1s, quiet_period: 500ms}}
  missing: {pubsub: {project: test, subscription: gone, emulator: %[2]q}}
  refused: {pubsub: {project: test, subscription: any, emulator: %[3]q}}
  spoilt: {pubsub: {project: test, subscription: other, endpoint: %[3]q, credentials_file: key.json}}
triggers:
  good: {stream: good}
  missing: {stream: missing}
  refused: {stream: refused}
  spoilt: {stream: spoilt}
`, feed.Subscription, open.Server.Addr, locked.Server.Addr)
	p.Env = []string{"PUBSUB_EMULATOR_HOST="}
	p.Write("key.json", fmt.Sprintf(`{"type": "service_account", "client_email": "a@b.test", "token_uri": "http://%s",
		"private_key": "-----BEGIN PRIVATE KEY-----\nhunter2A\n-----END PRIVATE KEY-----\n"}`, locked.Server.Addr))
	wantOnlyGoodToRun(t, p, "hunter2", map[string]string{
		"missing": "subscriptions/gone: rpc error: code = NotFound", "refused": "Unauthenticated", "spoilt": "private key",
	})
}

// wantOnlyGoodToRun checks that the trigger "good" fires for its message, 7, while readiness gives the cause for each
// of the other streams, and that the secret shows nowhere.
func wantOnlyGoodToRun(t *testing.T, p *daemontest.Project, secret string, causes map[string]string) {
	t.Helper()
	daemon := p.Start("run", "--print")
	var readiness string
	for stream, cause := range causes {
		daemon.Await(stream+" to say "+cause, func() bool {
			_, readiness = daemon.Get("/readyz")
			_, rest, _ := strings.Cut(readiness, fmt.Sprintf("stream %q", stream))
			line, _, _ := strings.Cut(rest, "\n")
			return strings.Contains(line, cause)
		})
	}
	daemon.Await("the good stream's event", func() bool { return daemon.Stdout() != "" })
	daemon.Stop()
	p.WantEvents("good 7")

	drain := p.Run("run", "--drain")
	drain.Want(t, 1, "gave up")
	shown := readiness + daemon.Stderr() + drain.Stderr
	if strings.Contains(shown, secret) || strings.Contains(shown, "sig=") {
		t.Errorf("a secret shows in:\n%s", shown)
	}
}
