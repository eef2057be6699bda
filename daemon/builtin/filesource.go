package builtin

import (
	"errors"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/file"
)

type fileSourceSettings struct {
	Path string `key:"path,required,path" doc:"The file to follow. Each line is a message."`

	requireUTF8 bool
}

func (s *fileSourceSettings) Opener(env config.Environment) (producer.Opener, error) {
	return file.Opener(s.config(env)), nil
}

func (*fileSourceSettings) Exclusive() {}

func (s *fileSourceSettings) RequireUTF8() { s.requireUTF8 = true }

func (s *fileSourceSettings) History(env config.Environment, period config.Period) (producer.Opener, error) {
	if period != (config.Period{}) {
		return nil, errors.New("a file's lines have no times; replay all of them with --from start, and no --until")
	}
	return file.History(s.config(env)), nil
}

func (s *fileSourceSettings) config(env config.Environment) file.Config {
	return file.Config{
		Path: s.Path,
		// Named after the stream, so that two streams can follow one file and a moved folder keeps its position.
		Name:         "stream:" + env.Stream,
		Checkpoints:  env.Checkpoints,
		MaxLineBytes: env.MaxBodyBytes,
		RequireUTF8:  s.requireUTF8,
		Logger:       env.Logger,
	}
}
