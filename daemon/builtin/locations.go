package builtin

import (
	"path/filepath"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/producer/directory"
)

func (s *fileSinkSettings) Writes() []config.Location {
	return []config.Location{config.FileLocation(s.Path)}
}

func (s *fileSourceSettings) Reads() []config.Location {
	return []config.Location{config.FileLocation(s.Path)}
}

func (s *directorySettings) Reads() []config.Location {
	folder := config.FileLocation(s.Path)
	chosen := directory.Config{Glob: s.Glob, Exclude: s.Exclude, Recursive: s.Recursive, Hidden: s.Hidden}
	folder.Covers = func(path string) bool {
		relative, err := filepath.Rel(folder.Name, path)
		return err == nil && chosen.Includes(filepath.ToSlash(relative))
	}
	return []config.Location{folder}
}
