// Package directory is a source that scans a folder and yields one message for each file that is new or has changed,
// once the file has stopped changing. The body is a [File] in JSON; the content is never read.
//
// It runs on the fast path, so it never learns that a message was dealt with. After a restart it yields recent files
// again, under the same IDs, and counts on the store to drop the copies. A checkpoint lists the files that it has
// yielded, so that it stops doing this well before the store forgets their events.
package directory

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// Config describes a directory stream. Only Path is required.
type Config struct {
	Path string
	// Glob, if set, limits the stream to files that match one of its patterns, such as "*.{csv,tsv}". A pattern with a
	// slash is matched against the path from the folder, where ** spans folders, and any other against the name.
	Glob []string
	// Exclude leaves out the files and folders that match one of its patterns.
	Exclude []string
	// Recursive includes subfolders, but not links to them.
	Recursive bool
	// Hidden includes files and folders whose names start with a dot.
	Hidden bool

	// PollInterval is the pause between scans. The default is one second.
	PollInterval time.Duration
	// Settle is how long a file's size and modification time must stay the same before it counts as written. The
	// default is 2 seconds.
	Settle time.Duration

	// Checkpoints keeps the list of files. Without it every opening yields every file.
	Checkpoints producer.Checkpoints
	// Name is the checkpoint's name, which no other stream may share. The default is made from the absolute path.
	Name string
	// Retention is how long, at least, the store keeps an event and so recognises its copies. The default is 7 days.
	Retention time.Duration
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

// A File is the body of a message.
type File struct {
	// Path is absolute.
	Path string `json:"path"`
	// RelativePath starts from the stream's folder, and has forward slashes. It is also the message's key.
	RelativePath string `json:"relative_path"`
	Name         string `json:"name"`
	// Size is in bytes.
	Size int64 `json:"size"`
	// Modified is in UTC.
	Modified time.Time `json:"modified"`
}

// Opener returns an opener whose sources are a [producer.BacklogReporter]. It fails if the configuration is invalid or
// the folder cannot be listed.
func Opener(config Config) producer.Opener {
	return func(ctx context.Context) (producer.Source, error) {
		s, err := open(ctx, config)
		if err != nil {
			return nil, fmt.Errorf("directory: %w", err)
		}
		return s, nil
	}
}

// Validate reports every mistake in the configuration, joined by [errors.Join]. It looks at no file.
func (c Config) Validate() error {
	var errs []error
	if c.Path == "" {
		errs = append(errs, errors.New("no path is given"))
	}
	for _, pattern := range c.Glob {
		errs = append(errs, c.checkGlob(pattern))
	}
	for _, pattern := range c.Exclude {
		errs = append(errs, c.checkPattern(pattern))
	}
	if min(c.PollInterval, c.Settle, c.Retention) < 0 {
		errs = append(errs, errors.New("the poll interval, settling time and retention must not be negative"))
	}
	return errors.Join(errs...)
}

func (c Config) withDefaults() (_ Config, err error) {
	c.Path, err = filepath.Abs(c.Path)
	c.Name = cmp.Or(c.Name, "directory:"+c.Path)
	c.PollInterval = cmp.Or(c.PollInterval, time.Second)
	c.Settle = cmp.Or(c.Settle, 2*time.Second)
	c.Retention = cmp.Or(c.Retention, 7*24*time.Hour)
	c.Logger = cmp.Or(c.Logger, slog.Default()).With("path", c.Path)
	return c, err
}
