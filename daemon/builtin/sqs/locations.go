package sqs

import (
	"net/url"
	"strings"

	"github.com/triggerd/triggerd/internal/daemon/config"
)

func (s *sqsSettings) Reads() []config.Location { return queueLocation(s.QueueURL) }

func (s *sqsSettings) Writes() []config.Location { return queueLocation(s.DeadLetterQueueURL) }

func queueLocation(queueURL string) []config.Location {
	u, err := url.Parse(strings.TrimSpace(queueURL))
	if err != nil || u.Host == "" {
		return nil
	}
	servers := []string{config.ServerAddress(u.Host, "443")}
	return []config.Location{{Kind: "sqs", Servers: servers, Name: strings.Trim(u.Path, "/")}}
}
