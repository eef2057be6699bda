package sinks

import (
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/file"
)

type fileSettings struct {
	Path string `key:"path,required,path" doc:"The JSON Lines file to append to. It is created if it is missing."`
}

func (s *fileSettings) Sink(config.SinkEnvironment) (sink.Sink, error) {
	return new(keyReader).result(file.New(file.Config{Path: s.Path}))
}
