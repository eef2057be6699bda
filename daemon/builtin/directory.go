package builtin

import (
	"errors"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/directory"
)

type directorySettings struct {
	Path         string        `key:"path,required,path" doc:"The folder to scan, which must exist."`
	Glob         []string      `key:"glob" doc:"Patterns, such as *.csv, of which a file must match one."`
	Exclude      []string      `key:"exclude" doc:"Patterns of files and folders to leave out."`
	Recursive    bool          `key:"recursive" default:"false" doc:"Includes subfolders."`
	Hidden       bool          `key:"hidden" default:"false" doc:"Includes names that start with a dot."`
	PollInterval time.Duration `key:"poll_interval" default:"1s" doc:"The pause between scans."`
	Settle       time.Duration `key:"settle" default:"2s" doc:"How long a file must stay unchanged before it fires."`
}

func (s *directorySettings) Opener(env config.Environment) (producer.Opener, error) {
	err := errors.Join(
		decode.Under("glob", directory.Config{Path: ".", Glob: s.Glob, Recursive: s.Recursive, Hidden: s.Hidden}.Validate()),
		decode.Under("exclude", directory.Config{Path: ".", Exclude: s.Exclude, Recursive: s.Recursive}.Validate()))
	if err != nil {
		return nil, err
	}
	return directory.Opener(directory.Config{
		Path: s.Path, Glob: s.Glob, Exclude: s.Exclude, Recursive: s.Recursive, Hidden: s.Hidden,
		PollInterval: s.PollInterval, Settle: s.Settle,
		Name: "directory:" + env.Stream, Checkpoints: env.Checkpoints, Retention: env.Retention, Logger: env.Logger,
	}), nil
}

func (*directorySettings) Exclusive() {}
