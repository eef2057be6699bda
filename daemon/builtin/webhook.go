package builtin

import (
	"fmt"
	"strconv"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds/secure"
	"github.com/triggerd/triggerd/internal/daemon/kinds/sinkkeys"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/webhook"
)

//nolint:lll // A tag cannot be wrapped.
type webhookSettings struct {
	URL            string               `key:"url,required,secret" doc:"The http:// or https:// URL to POST to."`
	Headers        map[string]string    `key:"headers,secret" doc:"Headers for every request."`
	Body           string               `key:"body,nonempty" doc:"An expression for the JSON to send in place of the event."`
	SigningSecrets []string             `key:"signing_secrets,secret,commas,nonempty" doc:"Standard Webhooks secrets, each of which adds a signature."`
	CloudEvents    *cloudEventsSettings `key:"cloudevents,toggle" doc:"Sends CloudEvents."`
	DeliveredOn    []string             `key:"delivered_on,commas" doc:"Further statuses that mean the server has the event."`
	RefusedOn      []string             `key:"refused_on,commas" doc:"Further statuses that are the event's fault."`
	UnavailableOn  []string             `key:"unavailable_on,commas" doc:"Further statuses to wait out."`
	TLS            *secure.TLS          `key:"tls,toggle" doc:"Changes whom an https:// URL trusts, or adds a client certificate."`
}

type cloudEventsSettings struct {
	Mode   string `key:"mode" default:"structured" oneof:"structured binary" doc:"Where the attributes go."`
	Source string `key:"source" doc:"The source, if not /triggerd/ and the stream's name."`
	Type   string `key:"type" doc:"The type, if not the trigger's name."`
}

func (s *webhookSettings) Sink(env config.SinkEnvironment) (sink.Sink, error) {
	keys := sinkkeys.Reader{Vars: env.Vars}
	statuses := func(key string, texts []string) (numbers []int) {
		for _, text := range texts {
			if number, err := strconv.Atoi(text); err == nil {
				numbers = append(numbers, number)
			} else {
				keys.Add(key, fmt.Errorf("%q is not a status, such as 404", text))
			}
		}
		return numbers
	}
	c := webhook.Config{
		URL: s.URL, Headers: s.Headers, Body: keys.JSON("body", s.Body), SigningSecrets: s.SigningSecrets,
		DeliveredOn: statuses("delivered_on", s.DeliveredOn), RefusedOn: statuses("refused_on", s.RefusedOn),
		UnavailableOn: statuses("unavailable_on", s.UnavailableOn), TLS: keys.TLS(s.TLS, env.Logger),
	}
	if e := s.CloudEvents; e != nil {
		c.CloudEvents = &webhook.CloudEvents{Binary: e.Mode == "binary", Source: e.Source, Type: e.Type}
	}
	return keys.Result(webhook.New(c))
}
