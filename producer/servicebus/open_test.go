package servicebus_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"

	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/servicebustest"
	"github.com/triggerd/triggerd/producer/servicebus"
)

const secret = "hunter2-hunter2"

func wantNoSecret(t *testing.T, err error) {
	t.Helper()
	if text := err.Error(); strings.Contains(text, "hunter2") || strings.Contains(text, "sig=") {
		t.Errorf("the error shows a secret: %v", err)
	}
}

func TestValidateReportsEveryMistakeAndNoSecret(t *testing.T) {
	t.Parallel()
	sound := servicebustest.ConnectionString("127.0.0.1:1", secret)
	for _, c := range []struct {
		config servicebus.Config
		want   []string
	}{
		{servicebus.Config{}, []string{"no connection string or namespace", "no queue"}},
		{servicebus.Config{Namespace: sound, Topic: "t"}, []string{"not a host name", "no credential", "need each other"}},
		{servicebus.Config{ConnectionString: sound, Namespace: "n", Queue: sound, Subscription: "s"},
			[]string{"excludes a namespace", "a queue excludes", "a character other than"}},
		{servicebus.Config{ConnectionString: secret}, []string{"not of the form"}},
		{servicebus.Config{ConnectionString: sound + " SharedAccessKey=" + secret}, []string{"not of the form"}},
		{servicebus.Config{MaxSessions: -1, MaxSettlements: -1, LockDuration: time.Hour, IdleTimeout: -1, Policy: 7},
			[]string{"sessions -1", "settlements -1", "lock duration", "idle timeout", "policy 7"}},
	} {
		err := c.config.Validate()
		readertest.WantError(t, err, c.want...)
		wantNoSecret(t, err)
	}
}

func TestConnectionStringMayNameTheEntity(t *testing.T) {
	s := fakeStream(t, settings{Subscription: true})
	s.config.ConnectionString, s.config.Topic = s.ConnectionString+";EntityPath="+s.Topic+"\r\n", ""
	s.publish("a")
	leasedtest.WantBodies(t, s.open().Drain(), "a")
}

func TestOpeningNamesWhatIsWrong(t *testing.T) {
	onEachKind(t, func(t *testing.T, s *stream) {
		t.Helper()
		sound := s.config
		for want, spoil := range map[string]func(){
			"no entity at 'gone": func() { s.config.Queue = "gone" },
			"unauthorized":       func() { s.config.ConnectionString = servicebustest.ConnectionString(s.Addr, secret) },
			"sessions":           func() { s.config.Sessions = !s.Sessions },
			"connlost":           func() { s.throughARelay().Cut() },
			"no answer":          func() { s.throughARelay().Freeze(); s.config.RequestTimeout = time.Second / 5 },
		} {
			s.config = sound
			spoil()
			err := s.openErr()
			readertest.WantError(t, err, "queue "+s.config.Queue+" at 127.0.0.1", want)
			wantNoSecret(t, err)
		}
	})
}

type credential func(context.Context) (string, error)

func (c credential) GetToken(ctx context.Context, _ policy.TokenRequestOptions) (azcore.AccessToken, error) {
	token, err := c(ctx)
	return azcore.AccessToken{Token: token, ExpiresOn: time.Now().Add(time.Hour)}, err
}

func TestTokenCredentialOverTLS(t *testing.T) {
	s := fakeStream(t, settings{})
	s.publish("a")
	front, trust := relay.StartTLS(t, s.Addr)
	s.config.ConnectionString, s.config.Namespace, s.config.ClientOptions.TLSConfig = "", front.Addr, trust

	s.config.Credential = credential(func(context.Context) (string, error) { return servicebustest.BearerToken, nil })
	leasedtest.WantBodies(t, s.open().Drain(), "a")

	s.config.Credential = credential(func(context.Context) (string, error) { return "eyJhbGc." + secret + ".x", nil })
	err := s.openErr()
	readertest.WantError(t, err, "unauthorized")
	wantNoSecret(t, err)

	s.config.Credential = credential(func(context.Context) (string, error) { return "", errors.New("no such tenant") })
	readertest.WantError(t, s.openErr(), "no such tenant")

	s.config.RequestTimeout = time.Second
	s.config.Credential = credential(func(ctx context.Context) (string, error) { <-ctx.Done(); return "", ctx.Err() })
	readertest.WantError(t, s.openErr(), "no answer")
}
