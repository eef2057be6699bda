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
	files := s.files()
	if len(files.Glob) > 0 {
		return filesBelow(files.Path, files.Includes)
	}
	return []config.Location{config.FileLocation(s.Path)}
}

func (s *directorySettings) Reads() []config.Location {
	chosen := directory.Config{Glob: s.Glob, Exclude: s.Exclude, Recursive: s.Recursive, Hidden: s.Hidden}
	return filesBelow(s.Path, chosen.Includes)
}

func filesBelow(path string, includes func(relativePath string) bool) []config.Location {
	folder := config.FileLocation(path)
	folder.Covers = func(path string) bool {
		relative, err := filepath.Rel(folder.Name, path)
		return err == nil && includes(filepath.ToSlash(relative))
	}
	return []config.Location{folder}
}
