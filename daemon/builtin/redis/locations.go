package redis

import (
	"path"

	"github.com/triggerd/triggerd/internal/conn/redisconn"
	"github.com/triggerd/triggerd/internal/daemon/config"
)

func (s *sinkSettings) Writes() []config.Location { return streamLocation(s.URL, s.Stream) }

func (s *redisSettings) Reads() []config.Location { return streamLocation(s.URL, s.Stream) }

func (s *redisSettings) Writes() []config.Location { return streamLocation(s.URL, s.DeadLetterStream) }

func streamLocation(url, key string) []config.Location {
	server, database := path.Split(redisconn.Settings{URL: url}.Address())
	server = config.ServerAddress(path.Clean(server), "")
	return []config.Location{{Kind: "redis", Servers: []string{server}, Name: database + "/" + key}}
}
