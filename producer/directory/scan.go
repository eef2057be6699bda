package directory

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/triggerd/triggerd/producer"
)

// A version is one state of one file. Inodes and change times are left out, since a restore or a remount alters them.
type version struct {
	relativePath string
	size         int64
	modified     time.Time
}

// id is the message ID. It is part of checkpoints too, and never changes.
func (v version) id() string {
	return fmt.Sprintf("%s~%d@%d.%09d", v.relativePath, v.size, v.modified.Unix(), v.modified.Nanosecond())
}

// A digest stands for a version in the ledger.
type digest [16]byte

func (v version) digest() digest {
	sum := sha256.Sum256([]byte(v.id()))
	return digest(sum[:])
}

func (v version) message(folder string, now time.Time) *producer.Message {
	m := &producer.Message{ID: v.id(), Key: []byte(v.relativePath), Time: now, Topic: folder}
	file := File{
		Path: filepath.Join(folder, filepath.FromSlash(v.relativePath)), RelativePath: v.relativePath,
		Name: path.Base(v.relativePath), Size: v.size, Modified: v.modified.UTC(),
	}
	var err error
	if m.Body, err = json.Marshal(file); err != nil {
		m.Defect = fmt.Errorf("file %q cannot be described: %w", file.Path, err)
	} else if !utf8.ValidString(file.Path) {
		m.Defect = fmt.Errorf("the name of file %q is not UTF-8, so JSON cannot hold it; rename the file", file.Path)
	}
	return m
}

// scan lists the stream's files below a folder. It goes on past what it cannot read, and returns the first such error.
func (c *Config) scan(ctx context.Context, below string, found []version) ([]version, error) {
	entries, firstErr := os.ReadDir(filepath.Join(c.Path, filepath.FromSlash(below)))
	if below != "" && errors.Is(firstErr, fs.ErrNotExist) {
		return found, nil
	}
	for _, entry := range entries {
		if ctx.Err() != nil {
			return found, ctx.Err()
		}
		var err error
		switch relative := path.Join(below, entry.Name()); {
		case c.leavesOut(relative):
		case entry.IsDir():
			if c.Recursive {
				found, err = c.scan(ctx, relative, found)
			}
		case len(c.Glob) == 0 || matches(c.Glob, relative):
			var info fs.FileInfo
			info, err = os.Stat(filepath.Join(c.Path, filepath.FromSlash(relative)))
			if err == nil && info.Mode().IsRegular() {
				found = append(found, version{relative, info.Size(), info.ModTime()})
			} else if errors.Is(err, fs.ErrNotExist) || entry.Type() == fs.ModeSymlink {
				err = nil // it has just gone, or is a link that leads nowhere
			}
		}
		firstErr = cmp.Or(firstErr, err)
	}
	return found, firstErr
}

func matches(patterns []string, relativePath string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		if strings.Contains(pattern, "/") {
			return doublestar.MatchUnvalidated(pattern, relativePath)
		}
		return doublestar.MatchUnvalidated(pattern, path.Base(relativePath))
	})
}
