package main

import (
	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/examples/custom-daemon/spool"
	"github.com/triggerd/triggerd/producer"
)

type spoolSettings struct {
	Dir string `key:"dir,required,path" doc:"The folder in which each .msg file is a message."`
}

func (s *spoolSettings) Opener(kind.SourceEnvironment) (producer.Opener, error) {
	return spool.Opener(s.Dir), nil
}

// Exclusive keeps the nodes of a cluster from taking the same files.
func (*spoolSettings) Exclusive() {}
