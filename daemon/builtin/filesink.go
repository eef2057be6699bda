package builtin

import (
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds/sinkkeys"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/file"
)

type fileSinkSettings struct {
	Path string `key:"path,required,path" doc:"The JSON Lines file to append to. It is created if it is missing."`
}

func (s *fileSinkSettings) Sink(config.SinkEnvironment) (sink.Sink, error) {
	return new(sinkkeys.Reader).Result(file.New(file.Config{Path: s.Path}))
}
