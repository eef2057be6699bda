package brokers

import (
	"github.com/triggerd/triggerd/internal/config"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/file"
)

type fileSettings struct {
	Path string `key:"path,required,path" doc:"The file to follow. Each line is a message."`
}

func (s *fileSettings) Opener(env config.Environment) (producer.Opener, error) {
	return file.Opener(file.Config{
		Path: s.Path,
		// Named after the stream, so that two streams can follow one file and a moved folder keeps its position.
		Name:         "stream:" + env.Stream,
		Checkpoints:  env.Checkpoints,
		MaxLineBytes: env.MaxBodyBytes,
		Logger:       env.Logger,
	}), nil
}
