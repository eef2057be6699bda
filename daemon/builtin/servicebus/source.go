package servicebus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/azidentity"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/servicebus"
)

//nolint:lll // A tag cannot be wrapped.
type servicebusSettings struct {
	ConnectionString  string          `key:"connection_string,secret,nonempty" doc:"A connection string with the Listen right."`
	Namespace         string          `key:"namespace,nonempty" doc:"The host name to sign in to with Azure's default credentials."`
	Queue             string          `key:"queue" doc:"The queue to read, which must exist."`
	Topic             string          `key:"topic" doc:"The topic of the subscription."`
	Subscription      string          `key:"subscription" doc:"The subscription to read, which must exist."`
	Sessions          bool            `key:"sessions" default:"false" doc:"Says that the entity requires sessions."`
	MaxSessions       int             `key:"max_sessions" default:"16" max:"1000" doc:"The most sessions that are held at once."`
	RejectPolicy      producer.Policy `key:"reject_policy" default:"failure_first" doc:"Whether a message that was both failed and rejected is redelivered or dead-lettered."`
	RedeliveryBackoff time.Duration   `key:"redelivery_backoff" default:"1s" doc:"How long a failed message first rests before it is abandoned."`
	MaxOutstanding    int             `key:"max_outstanding" default:"1000" max:"100000" doc:"The most messages that are received and not yet settled."`
	MaxSettlements    int             `key:"max_settlements" default:"100" max:"1000" doc:"The most settlements in flight."`
	CountMessages     bool            `key:"count_messages" default:"false" doc:"Counts a long backlog through the management API, which needs the Manage right."`
	LockDuration      time.Duration   `key:"lock_duration" doc:"The entity's lock duration, which can shorten a drain."`
	QuietPeriod       time.Duration   `key:"quiet_period" default:"2s" doc:"How long nothing older must come for sessions or partitions to have caught up."`
	IdleTimeout       time.Duration   `key:"idle_timeout" default:"2m" doc:"How long a receiver may get nothing while messages wait."`
	RequestTimeout    time.Duration   `key:"request_timeout" default:"10s" doc:"The limit on connecting and on each request."`
}

func (s *servicebusSettings) Opener(env config.Environment) (producer.Opener, error) {
	c := servicebus.Config{
		ConnectionString: s.ConnectionString, Namespace: s.Namespace,
		Queue: s.Queue, Topic: s.Topic, Subscription: s.Subscription, Sessions: s.Sessions, MaxSessions: s.MaxSessions,
		Policy: s.RejectPolicy, RedeliveryBackoff: s.RedeliveryBackoff,
		MaxOutstandingMessages: s.MaxOutstanding, MaxSettlements: s.MaxSettlements, LockDuration: s.LockDuration,
		QuietPeriod: s.QuietPeriod, IdleTimeout: s.IdleTimeout, RequestTimeout: s.RequestTimeout, Logger: env.Logger,
	}
	if s.Namespace != "" {
		c.Credential = defaultAzureCredential{}
	}
	err := s.mistakes(c)
	if err == nil && s.CountMessages {
		if c.Credential != nil {
			c.Admin, err = admin.NewClient(c.Namespace, c.Credential, nil)
		} else {
			c.Admin, err = admin.NewClientFromConnectionString(strings.TrimSpace(c.ConnectionString), nil)
		}
	}
	if err != nil {
		return nil, err
	}
	return servicebus.Opener(c), nil
}

// mistakes has the producer judge each key among others that are valid, to learn which key is at fault.
func (s *servicebusSettings) mistakes(c servicebus.Config) error {
	const valid = "Endpoint=sb://host/;SharedAccessKeyName=name;SharedAccessKey=key"
	judge := func(key string, part servicebus.Config) error {
		if part.ConnectionString+part.Namespace == "" && key != "connection_string" {
			part.ConnectionString = valid
		}
		part.Queue = "queue"
		return decode.Under(key, part.Validate())
	}
	account := "connection_string"
	if s.Namespace != "" {
		account = "namespace"
	}
	entity := servicebus.Config{
		ConnectionString: valid + ";" + entityPath.FindString(s.ConnectionString),
		Queue:            s.Queue, Topic: s.Topic, Subscription: s.Subscription,
	}
	return cmp.Or(errors.Join(
		judge(account,
			servicebus.Config{ConnectionString: c.ConnectionString, Namespace: c.Namespace, Credential: c.Credential}),
		entity.Validate(),
		judge("lock_duration", servicebus.Config{LockDuration: s.LockDuration}),
		judge("quiet_period", servicebus.Config{QuietPeriod: s.QuietPeriod}),
		judge("request_timeout", servicebus.Config{RequestTimeout: s.RequestTimeout}),
	), c.Validate())
}

var (
	endpointHost = regexp.MustCompile(`(?i)\bEndpoint=\w+://([\w.:-]+)`)
	entityPath   = regexp.MustCompile(`(?i)\bEntityPath=([\w.$~/-]*)`)
)

// Claims names the queue or subscription, whose receivers divide its messages.
func (s *servicebusSettings) Claims() []string {
	part := func(pattern *regexp.Regexp) string {
		if found := pattern.FindStringSubmatch(s.ConnectionString); found != nil {
			return found[1]
		}
		return ""
	}
	entity := strings.TrimSuffix(cmp.Or(s.Queue, s.Topic, part(entityPath))+"/"+s.Subscription, "/")
	host := cmp.Or(s.Namespace, part(endpointHost))
	if entity == "" || host == "" {
		return nil
	}
	return []string{strings.ToLower(fmt.Sprintf("%q at %s", entity, host))}
}

// defaultAzureCredential looks at the environment only when a token is first needed, so never during a check.
type defaultAzureCredential struct{}

var azureCredentials = sync.OnceValues(func() (*azidentity.DefaultAzureCredential, error) {
	return azidentity.NewDefaultAzureCredential(nil)
})

func (defaultAzureCredential) GetToken(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
	chain, err := azureCredentials()
	if err != nil {
		return azcore.AccessToken{}, err
	}
	return chain.GetToken(ctx, o)
}
