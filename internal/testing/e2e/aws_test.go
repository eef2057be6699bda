package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/sqstest"
)

func TestSQSSurvivesKillsInMidStream(t *testing.T) {
	t.Parallel()
	for name, suffix := range map[string]string{"standard": "", "FIFO": ".fifo"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			front := sqstest.Start(t)
			queue := front.Queue(t, suffix, nil)
			p := daemontest.New(t, `
streams:
  uploads:
    sqs: {queue_url: %q, region: eu-west-1, endpoint: %q, visibility_timeout: 3s, wait_time: 1s}
triggers:
  all: {stream: uploads, emit: body.n}
`, queue.URL, front.URL)
			p.Env = sqstest.Environment()
			send := func(group string, bodies ...string) {
				if err := queue.Send(t.Context(), group, bodies...); err != nil {
					t.Fatal(err)
				}
			}
			send("bad", "not JSON")

			// With deletes refused, a kill leaves messages that are stored, and hidden on behalf of a dead process.
			front.Refuse("DeleteMessageBatch", sqstest.Refusal(http.StatusForbidden, "AccessDenied"))
			var want []string
			for round := range 3 {
				for group := range 4 {
					var bodies []string
					for range 15 {
						bodies = append(bodies, fmt.Sprintf(`{"n":%d}`, len(want)))
						want = append(want, fmt.Sprint("all ", len(want)))
					}
					send(fmt.Sprint(round, "-", group), bodies...)
				}
				if round == 1 {
					daemon := p.Start("run")
					daemon.AwaitGet("/v1/status", http.StatusOK, "lack the right sqs:DeleteMessage")
					front.SetFault(nil)
					daemon.Stop()
					continue
				}
				p.KillInMidStream(1 + 5*round)
			}
			p.MustRun("run", "--drain")
			p.WantEvents(want...)
			left, err := queue.Count(t.Context())
			if dead := p.Rows("dead", "list"); left != 0 || err != nil || len(dead) != 1 {
				t.Errorf("%d messages are left (%v), and the dead letters are %+v", left, err, dead)
			}
		})
	}
}

func TestS3NotificationsInSNSInSQSFireOnceForEachObjectThroughKills(t *testing.T) {
	t.Parallel()
	front := sqstest.Start(t)
	queue := front.Queue(t, "", nil)
	p := daemontest.New(t, `
streams:
  uploads:
    sqs: {queue_url: %q, region: eu-west-1, endpoint: %q, visibility_timeout: 3s, wait_time: 1s}
    id: body.MessageId
    split: json.parse(body.Message).value().Records
triggers:
  object: {stream: uploads, emit: url.decode(body.s3.object.key)}
`, queue.URL, front.URL)
	p.Env = sqstest.Environment()
	envelope := func(id, message string) string { return fmt.Sprintf(`{"MessageId":%q,"Message":%q}`, id, message) }

	// With deletes refused, every notification that was stored before a kill is delivered again.
	front.Refuse("DeleteMessageBatch", sqstest.Refusal(http.StatusForbidden, "AccessDenied"))
	var want []string
	for round := range 2 {
		bodies := []string{envelope(fmt.Sprint("test-", round), `{"Event":"s3:TestEvent"}`)}
		for range 20 {
			var records []string
			for range 3 {
				records = append(records, fmt.Sprintf(`{"s3":{"object":{"key":"my+file%%2B%d"}}}`, len(want)))
				want = append(want, fmt.Sprintf(`object "my file+%d"`, len(want)))
			}
			bodies = append(bodies, envelope(fmt.Sprint(len(want)), `{"Records":[`+strings.Join(records, ",")+`]}`))
		}
		sentTwice := bodies[1]
		must(t, queue.Send(t.Context(), "", append(bodies, sentTwice)...))
		p.KillInMidStream(1)
	}
	front.SetFault(nil)
	p.MustRun("run", "--drain")
	p.WantEvents(want...)
	left, err := queue.Count(t.Context())
	if dead := p.Rows("dead", "list"); left != 0 || err != nil || len(dead) != 0 {
		t.Errorf("%d messages are left (%v), and the dead letters are %+v", left, err, dead)
	}
}

func TestKafkaSourceSinkAndDeadLettersSignInWithAWSCredentials(t *testing.T) {
	t.Parallel()
	cluster := kafkatest.Start(t)
	for _, topic := range []string{"in", "out", "dead"} {
		cluster.CreateTopic(topic, 1)
	}
	cluster.Produce("in", 0, "7", "not JSON")
	signers := acceptIAM(cluster)
	p := daemontest.New(t, `
streams:
  in:
    kafka: {brokers: %[1]q, topics: [in], dead_letter_topic: dead, sasl: {mechanism: AWS_MSK_IAM}}
triggers:
  all: {stream: in, to: [out]}
sinks:
  out:
    kafka:
      brokers: %[1]q
      topic: out
      sasl: {mechanism: AWS_MSK_IAM, aws: {access_key_id: writer, secret_access_key: hunter2}}
`, cluster.Brokers[0])
	p.Env = sqstest.Environment()
	p.MustRun("run", "--drain")
	p.WantEvents("all 7")
	cluster.Read("out", 1)
	cluster.Read("dead", 1)
	if got := signers(); !slices.Equal(got, []string{"testing", "writer"}) {
		t.Errorf("the access keys that signed in are %q", got)
	}
}

// acceptIAM has the emulator answer as MSK does, whatever the signature. The result lists the access keys so far.
func acceptIAM(cluster *kafkatest.Cluster) (signers func() []string) {
	var mu sync.Mutex
	var keys []string
	cluster.Fake.ControlKey(kmsg.SASLHandshake.Int16(), func(request kmsg.Request) (kmsg.Response, error, bool) {
		cluster.Fake.KeepControl()
		return request.ResponseKind(), nil, request.(*kmsg.SASLHandshakeRequest).Mechanism == "AWS_MSK_IAM"
	})
	cluster.Fake.ControlKey(kmsg.SASLAuthenticate.Int16(), func(request kmsg.Request) (kmsg.Response, error, bool) {
		cluster.Fake.KeepControl()
		var fields map[string]string
		err := json.Unmarshal(request.(*kmsg.SASLAuthenticateRequest).SASLAuthBytes, &fields)
		key, _, _ := strings.Cut(fields["x-amz-credential"], "/")
		mu.Lock()
		defer mu.Unlock()
		keys = append(keys, key)
		response := request.ResponseKind().(*kmsg.SASLAuthenticateResponse)
		response.SASLAuthBytes = []byte(`{"version": "2020_10_22", "request-id": "1"}`)
		return response, err, true
	})
	return func() []string {
		mu.Lock()
		defer mu.Unlock()
		return slices.Compact(slices.Sorted(slices.Values(keys)))
	}
}
