package sqs_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	sdk "github.com/aws/aws-sdk-go-v2/service/sqs"
	"github.com/aws/aws-sdk-go-v2/service/sqs/types"
	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/auth/awsauth"
	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/sqstest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/sqs"
)

type attributes = map[string]types.MessageAttributeValue

func (s *stream) send(message sdk.SendMessageInput) (id string) {
	s.t.Helper()
	message.QueueUrl = &s.URL
	sent, err := s.Client.SendMessage(s.t.Context(), &message)
	must(s.t, err)
	return *sent.MessageId
}

func TestMessagesKeepTheirParts(t *testing.T) {
	t.Parallel()
	for suffix, lane := range map[string]string{"": "", ".fifo": "tenant-7"} {
		s := newStream(t, suffix)
		before := time.Now().Add(-time.Second)
		message := sdk.SendMessageInput{
			MessageBody: new(" héllo\r\n"), MessageGroupId: new("tenant-7"), MessageAttributes: attributes{
				"Text":  {DataType: new("String"), StringValue: new("wörld")},
				"count": {DataType: new("Number.int"), StringValue: new("12")},
				"raw":   {DataType: new("Binary"), BinaryValue: []byte{0, 255}},
			},
		}
		if lane != "" {
			message.MessageDeduplicationId = new("once")
		}
		id := s.send(message)
		m := s.open().Take(1)[0]
		got := []string{m.ID, m.Topic, string(m.Key), m.Lane, string(m.Body), fmt.Sprintf("%q", m.Headers)}
		want := []string{id, s.Name, "tenant-7", lane, " héllo\r\n", `[{"Text" "wörld"} {"count" "12"} {"raw" "\x00\xff"}]`}
		if diff := cmp.Diff(want, got); diff != "" || m.Time.Before(before) {
			t.Errorf("at %v: %s", m.Time, diff)
		}
	}
}

func TestADeadLetterKeepsAsMuchAsItsQueueTakes(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		suffix                 string
		bodyBytes, attributes  int
		wantBody, wantAttached int
		wantNote               string
	}{
		"all of it":           {"", 10, 1, 10, 4, sqs.AttributeQueue},
		"in a FIFO queue":     {".fifo", 10, 1, 10, 4, sqs.AttributeMessageID},
		"with no room to add": {"", 10, 9, 10, 10, sqs.AttributeReason},
		"at the size limit":   {"", 2048, 0, 2048, -1, ""},
		"past the size limit": {"", 3000, 1, len("null"), 4, sqs.AttributeOmitted},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newStream(t, "")
			dead := s.front.Queue(t, c.suffix, map[string]string{"MaximumMessageSize": "2048"})
			s.config.DeadLetterQueueURL = dead.URL
			own := attributes{}
			for i := range c.attributes {
				own[fmt.Sprint("a", i)] = types.MessageAttributeValue{DataType: new("String"), StringValue: new("v")}
			}
			s.send(sdk.SendMessageInput{MessageBody: new(strings.Repeat("x", c.bodyBytes)), MessageAttributes: own})
			r := s.open()
			r.Settle(leasedtest.Rejected("bad\x00"+strings.Repeat("é", 10_000)), r.Take(1)...)
			s.awaitCount(0)
			letters, err := dead.Take(t.Context())
			if err != nil || len(letters) != 1 || len(*letters[0].Body) != c.wantBody {
				t.Fatalf("got the letters %+v: %v", letters, err)
			}
			if c.wantNote == "" {
				return
			}
			got := letters[0].MessageAttributes
			if len(got) != c.wantAttached || got[c.wantNote].StringValue == nil ||
				!strings.HasPrefix(*got[sqs.AttributeReason].StringValue, "bad?é") {
				t.Errorf("got the attributes %+v", got)
			}
		})
	}
}

func TestARedrivePolicyGetsRejectedMessagesAndNotFailedOnes(t *testing.T) {
	t.Parallel()
	s := newStream(t, "")
	dead := s.front.Queue(t, "", nil)
	s.read(s.front.Queue(t, "", dead.RedrivePolicy(2)))
	s.publish("unlucky")
	r := s.open()
	for range 4 {
		r.Settle(producer.Outcome{Failed: 1}, r.Take(1)...)
	}
	r.Settle(acked, r.Take(1)...)
	s.publish("bad")
	rejected := r.Serve(leasedtest.Rejected("no"), "the message to move", func() bool { return s.holds(dead, 1) })
	readertest.WantBodies(t, rejected, "bad", "bad")
	s.awaitCount(0)
	if !s.log.Has("maxReceiveCount of 2") {
		t.Error("nothing warns of the low limit")
	}
}

func TestARejectedMessageDoesNotTakeItsGroupToTheRedriveQueue(t *testing.T) {
	t.Parallel()
	s := newStream(t, ".fifo")
	dead := s.front.Queue(t, ".fifo", nil)
	s.read(s.front.Queue(t, ".fifo", dead.RedrivePolicy(3)))
	s.publish("bad", "good")
	r := s.open()
	both := r.Take(2)
	r.Settle(leasedtest.Rejected("no"), both[0])
	r.Settle(acked, both[1])
	s.awaitCount(0)
	if !s.holds(dead, 0) || !s.log.Has("deleting a rejected message") {
		t.Error("a message was moved, or the reject was not logged")
	}
}

func TestOpeningNamesWhatIsWrong(t *testing.T) {
	t.Parallel()
	s := newStream(t, "")
	fails := func(change func(*sqs.Config), phrases ...string) {
		t.Helper()
		config := s.config
		change(&config)
		_, err := sqs.Opener(config)(t.Context())
		readertest.WantError(t, err, phrases...)
	}
	fails(func(c *sqs.Config) { c.QueueURL += "-gone" }, "-gone does not exist")
	fails(func(c *sqs.Config) { c.DeadLetterQueueURL = s.URL + "-gone" }, "dead-letter queue", "does not exist")
	fails(func(c *sqs.Config) { c.AWS = awsauth.Config{Profile: "nobody"} }, "nobody")
	s.front.Refuse("", answer{Status: http.StatusForbidden, Body: []byte(
		"<ErrorResponse><Error><Code>AccessDenied</Code></Error></ErrorResponse>")})
	fails(func(c *sqs.Config) { c.AWS.RoleARN, c.AWS.STSEndpoint = role, s.front.URL }, "AssumeRole", "AccessDenied")
	s.front.Refuse("GetQueueAttributes", sqstest.Refusal(http.StatusForbidden, "InvalidClientTokenId"))
	fails(func(*sqs.Config) {}, "InvalidClientTokenId")
}

const role = "arn:aws:iam::123456789012:role/reader"

func TestRequestsAreSignedAsTheRoleThatWasAssumed(t *testing.T) {
	t.Parallel()
	s := newStream(t, "")
	s.config.AWS = awsauth.Config{RoleARN: role, ExternalID: "shop", STSEndpoint: s.front.URL} // with the AWS_ variables
	var assumed atomic.Int64
	s.front.SetFault(func(r request, forward func(request) answer) answer {
		asBase := strings.Contains(r.Header.Get("Authorization"), "Credential=testing/")
		if r.Action == "" && asBase && strings.Contains(string(r.Body), "ExternalId=shop") {
			assumed.Add(1)
		} else if asBase || r.Header.Get("X-Amz-Security-Token") == "" {
			t.Errorf("%q was signed with %s", r.Action, r.Header.Get("Authorization"))
		}
		return forward(r)
	})
	s.publish("a")
	r := s.open()
	r.Settle(acked, r.Take(1)...)
	s.awaitCount(0)
	if assumed.Load() != 1 {
		t.Errorf("the role was assumed %d times", assumed.Load())
	}
}

func TestTheRegionIsTakenFromTheQueuesURL(t *testing.T) {
	t.Parallel()
	s := newStream(t, "")
	for host, region := range map[string]string{
		"sqs.ap-south-1.amazonaws.com": "ap-south-1", "us-west-2.queue.amazonaws.com": "us-west-2",
		"vpce-1-a.sqs.ca-central-1.vpce.amazonaws.com": "ca-central-1", "sqs.cn-north-1.amazonaws.com.cn": "cn-north-1",
		"queue.amazonaws.com": "us-east-1", "localstack:4566": sqstest.Region,
	} {
		s.config.QueueURL, s.config.Endpoint, s.config.AWS.Region = "https://"+host+"/1/q", s.front.URL, ""
		s.front.SetFault(func(r request, _ func(request) answer) answer {
			return sqstest.Refusal(http.StatusBadRequest, strings.Split(r.Header.Get("Authorization"), "/")[2])
		})
		_, err := sqs.Opener(s.config)(t.Context())
		readertest.WantError(t, err, "api error "+region+":")
	}
}

func TestReadAheadIsBoundedWhenMessagesGrow(t *testing.T) {
	t.Parallel()
	s := newStream(t, "")
	tiny := readertest.GrowingBodies(100, 0)
	s.publish(tiny...)
	for _, body := range readertest.GrowingBodies(0, 40) {
		s.publish(body)
	}
	readertest.ReadWithinBudget(t, sqs.Opener(s.config), len(tiny)+40, 8<<20)
}
