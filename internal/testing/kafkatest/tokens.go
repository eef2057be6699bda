package kafkatest

import (
	"slices"
	"sync"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// AcceptTokens has a fake cluster take any OAUTHBEARER message, which kfake does not know. It still serves clients that
// send none. The result returns the messages so far.
func (c *Cluster) AcceptTokens() (received func() []string) {
	var mu sync.Mutex
	var messages []string
	c.Fake.ControlKey(kmsg.SASLHandshake.Int16(), func(request kmsg.Request) (kmsg.Response, error, bool) {
		c.Fake.KeepControl()
		return request.ResponseKind(), nil, request.(*kmsg.SASLHandshakeRequest).Mechanism == "OAUTHBEARER"
	})
	c.Fake.ControlKey(kmsg.SASLAuthenticate.Int16(), func(request kmsg.Request) (kmsg.Response, error, bool) {
		c.Fake.KeepControl()
		mu.Lock()
		defer mu.Unlock()
		messages = append(messages, string(request.(*kmsg.SASLAuthenticateRequest).SASLAuthBytes))
		return request.ResponseKind(), nil, true
	})
	return func() []string {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(messages)
	}
}
