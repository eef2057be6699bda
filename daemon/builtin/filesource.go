package builtin

import (
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/file"
)

//nolint:lll // A tag cannot be wrapped.
type fileSourceSettings struct {
	Path    string     `key:"path,required,path" doc:"The file to follow, a pattern with *, or the folder of glob. Each line is a message."`
	Glob    []string   `key:"glob" doc:"Patterns, such as *.log, of the files to follow in the folder at path."`
	Exclude []string   `key:"exclude" doc:"Patterns of files to leave out."`
	StartAt file.Start `key:"start_at" default:"earliest" oneof:"earliest latest" doc:"Where a new stream begins."`

	requireUTF8 bool
}

func (s *fileSourceSettings) Opener(env config.Environment) (producer.Opener, error) {
	c := s.config(env)
	globKey := "glob"
	if len(s.Glob) == 0 {
		globKey = "path"
	}
	err := decode.Under(globKey, file.Config{Path: ".", Glob: c.Glob}.Validate())
	if err == nil {
		err = decode.Under("exclude", file.Config{Path: ".", Glob: c.Glob, Exclude: c.Exclude}.Validate())
	}
	if err != nil {
		return nil, err
	}
	return file.Opener(c), nil
}

// files returns the folder and the patterns of a glob, or else the file. A name with a * in it is a pattern, unless
// something has that very name.
func (s *fileSourceSettings) files() file.Config {
	c := file.Config{Path: s.Path, Glob: s.Glob, Exclude: s.Exclude}
	if len(s.Glob) > 0 {
		return c
	}
	for path := s.Path; strings.Contains(path, "*") && !exists(path); path = filepath.Dir(path) {
		if strings.Contains(filepath.Base(path), "*") {
			c.Path = filepath.Dir(path)
			pattern, _ := filepath.Rel(c.Path, s.Path) // One leads to the other.
			c.Glob = []string{filepath.ToSlash(pattern)}
		}
	}
	return c
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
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
	files := s.files()
	return file.Config{
		Path: files.Path, Glob: files.Glob, Exclude: files.Exclude, StartAt: s.StartAt,
		// Named after the stream, so that two streams can follow one file and a moved folder keeps its position.
		Name:         "stream:" + env.Stream,
		Checkpoints:  env.Checkpoints,
		MaxLineBytes: env.MaxBodyBytes,
		RequireUTF8:  s.requireUTF8,
		Logger:       env.Logger,
	}
}
