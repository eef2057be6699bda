// Command custom-daemon is triggerd with one more kind of stream:
//
//	streams:
//	  jobs:
//	    spool: {dir: inbox}
//
// Each file in that folder whose name ends in .msg is a message.
package main

import (
	"os"

	"github.com/triggerd/triggerd/daemon"
	"github.com/triggerd/triggerd/examples/custom-daemon/spool"
	"github.com/triggerd/triggerd/producer"
)

type spoolSettings struct {
	Dir string `key:"dir,required,path"`
}

func (s *spoolSettings) Opener(daemon.Environment) (producer.Opener, error) {
	return spool.Opener(s.Dir), nil
}

// Exclusive keeps the nodes of a cluster from taking the same files.
func (*spoolSettings) Exclusive() {}

func main() {
	os.Exit(daemon.Main(daemon.Options{
		Brokers: map[string]func() daemon.Broker{"spool": func() daemon.Broker { return new(spoolSettings) }},
	}))
}
