package pubsub_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"cloud.google.com/go/auth"
	"google.golang.org/api/option"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"

	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/pubsubtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/producer/pubsub"
)

func TestValidateReportsEveryMistake(t *testing.T) {
	t.Setenv("PUBSUB_EMULATOR_HOST", "")
	readertest.WantError(t, pubsub.Config{}.Validate(), "no subscription")
	readertest.WantError(t, pubsub.Config{
		Subscription: "clicks", DeadLetterTopic: "projects/p/subscriptions/dead", AckDeadline: 5 * time.Second,
		MaxOutstandingMessages: -1, MaxOutstandingBytes: -1, RedeliveryBackoff: time.Minute,
		MaxRedeliveryBackoff: time.Second, QuietPeriod: -1, RequestTimeout: -1, Policy: 7,
	}.Validate(), "no project", "projects/PROJECT/topics/ID", "ack deadline 5s", "messages -1", "bytes -1",
		"less than the first", "quiet period", "request timeout", "policy 7")
	for _, c := range []pubsub.Config{{Project: "p", Subscription: "s"}, {Subscription: "projects/p/subscriptions/s"}} {
		if err := c.Validate(); err != nil {
			t.Error(err)
		}
	}
}

func TestEmulatorIsTakenFromTheEnvironment(t *testing.T) {
	s := newStream(t, pubsubtest.Fake(t), nil)
	t.Setenv("PUBSUB_EMULATOR_HOST", s.Server.Addr)
	s.config.Emulator = ""
	s.publish("a")
	leasedtest.WantBodies(t, s.open().Take(1), "a")
}

func TestOpeningNamesWhatIsWrong(t *testing.T) {
	t.Parallel()
	denied := func(any) error { return status.Error(codes.PermissionDenied, "not for you") }
	for name, c := range map[string]struct {
		spoil func(*stream)
		want  []string
	}{
		"missing subscription": {func(s *stream) { s.Unsubscribe() }, []string{"subscriptions/triggerd-test", "NotFound"}},
		"missing subscription that may not be looked up": {
			func(s *stream) { s.Unsubscribe(); s.refuse("GetSubscription", denied) }, []string{"pulling", "NotFound"},
		},
		"no right to pull": {func(s *stream) { s.refuse("StreamingPull", denied) }, []string{"pulling", "not for you"}},
		"missing dead-letter topic": {
			func(s *stream) { s.config.DeadLetterTopic = "projects/test/topics/gone" }, []string{"topics/gone", "NotFound"},
		},
		"circular dead-letter topic": {func(s *stream) { s.config.DeadLetterTopic = s.Topic }, []string{"never end"}},
		"no server": {func(s *stream) {
			network := relay.Start(s.t, s.Server.Addr)
			network.Cut()
			s.config.Emulator = network.Addr
		}, []string{"Unavailable"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := fakeStream(t)
			c.spoil(s)
			readertest.WantError(t, s.openErr(), c.want...)
		})
	}
}

type fixedToken string

func (f fixedToken) Token(context.Context) (*auth.Token, error) {
	return &auth.Token{Value: string(f)}, nil
}

func TestCredentialsAreSentOverTLSAndNeverQuoted(t *testing.T) {
	t.Setenv("PUBSUB_EMULATOR_HOST", "")
	s := newStream(t, pubsubtest.Fake(t), nil)
	s.publish("a")
	s.Server.SetFaults(pubsubtest.Faults{Token: "the-right-token"})
	front, trust := relay.StartTLS(t, s.Server.Addr)
	signIn := func(token fixedToken) {
		s.config.Emulator, s.config.AckDeadline, s.config.ClientOptions = "", 0, []option.ClientOption{
			option.WithEndpoint(front.Addr),
			option.WithGRPCDialOption(grpc.WithTransportCredentials(credentials.NewTLS(trust))),
			option.WithAuthCredentials(auth.NewCredentials(&auth.CredentialsOptions{TokenProvider: token})),
		}
	}

	signIn("the-wrong-token")
	err := s.openErr()
	readertest.WantError(t, err, "Unauthenticated")
	if strings.Contains(err.Error(), "wrong-token") {
		t.Errorf("the error quotes the token: %v", err)
	}
	signIn("the-right-token")
	if got, want := s.open().Take(1)[0].ID, s.Server.Messages()[0].ID; got != want {
		t.Errorf("the ID is %q, want the service's own, %q", got, want)
	}
}

func TestSubscriberRoleAloneIsEnough(t *testing.T) {
	s := fakeStream(t)
	s.publish("a")
	s.refuse("GetSubscription", func(any) error { return status.Error(codes.PermissionDenied, "") })
	leasedtest.WantBodies(t, s.open().Drain(), "a")
}

func TestRestartedEmulatorRepeatsNoID(t *testing.T) {
	t.Parallel()
	var ids []string
	for range 2 {
		s := newStream(t, pubsubtest.Fake(t), nil)
		s.publish("a")
		ids = append(ids, s.open().Take(1)[0].ID)
		time.Sleep(time.Millisecond) // the resolution of an ID
	}
	if ids[0] == ids[1] {
		t.Errorf("two messages have the ID %q", ids[0])
	}
}
