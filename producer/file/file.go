// Package file is a producer that tails a file of JSON Lines, or any other lines, from a stored position. It can
// also tail each file that matches a glob.
//
// Each line that is not blank is a message. The producer follows the file through rotation, truncation and
// replacement, and never delivers part of a JSON line that is still being written.
package file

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

// Config describes a file stream. Only Path is required.
type Config struct {
	// Path is the file or, if there is a Glob, the folder.
	Path string
	// Glob, if set, has the stream follow each file below Path that matches one of its patterns, such as *.log or
	// **/*.jsonl. A wildcard does not match a name's leading dot. Exclude leaves files out, by name or by path.
	Glob, Exclude []string
	// StartAt is where a stream that has no position begins. The default is [Earliest].
	StartAt Start
	// Checkpoints keeps the position. Without it every opening starts from the first line.
	Checkpoints producer.Checkpoints
	// Name is the checkpoint's name, which no other stream may share. The default is made from the absolute path.
	Name string
	// MaxLineBytes is the longest line. A longer one becomes a message with a Defect. The default is 16 MiB.
	MaxLineBytes int
	// RequireUTF8 gives a Defect, which names the line and the likely cause, to a line that is not UTF-8 text. Without
	// it a line may hold any bytes.
	RequireUTF8 bool
	// PollInterval is how often a file with nothing new is looked at. The default is 100 ms.
	PollInterval time.Duration
	// Policy decides which messages are redelivered. A dead-lettered one is passed like a committed one.
	Policy producer.Policy
	// Logger defaults to [slog.Default].
	Logger *slog.Logger

	_ [0]func() // not comparable, so that fields of any type can be added
}

// Opener returns an opener whose sources are a [producer.Producer], a [producer.BacklogReporter] and a
// [producer.Diagnoser]. It fails while the file is missing, or is plainly not one of lines.
//
// A message's ID has the form generation~checksum:line. The generation counts the files that have been at the path,
// and the checksum covers this one up to and including the line. With a Glob, the generation is name@epoch, and
// it is the folder that must exist.
func Opener(config Config) producer.Opener {
	return func(ctx context.Context) (producer.Source, error) {
		config, err := config.withDefaults()
		if err != nil {
			return nil, err
		}
		start, err := loadPosition(ctx, config)
		if err != nil {
			return nil, err
		}
		if config.StartAt == Latest && start.isNew() {
			if start, err = skipExisting(ctx, config); err != nil {
				return nil, err
			}
		}
		files, err := newFeed(config, start)
		if err != nil {
			return nil, err
		}
		return newSource(config, files, start), nil
	}
}

func newFeed(config Config, start savedPositions) (feed, error) {
	if len(config.Glob) == 0 {
		return newFollower(config, start)
	}
	return newFileSet(config, start), checkFolder(config.Path)
}

// Validate reports every mistake in the configuration, joined by [errors.Join]. It looks at no file.
func (c Config) Validate() error {
	var errs []error
	if c.Path == "" {
		errs = append(errs, errors.New("no path is given"))
	}
	errs = append(errs, validateGlob(c.Glob), validateGlob(c.Exclude))
	if len(c.Exclude) > 0 && len(c.Glob) == 0 {
		errs = append(errs, errors.New("files can be excluded only from a glob"))
	}
	if c.StartAt != "" && c.StartAt != Earliest && c.StartAt != Latest {
		errs = append(errs, fmt.Errorf("start %q is not %q or %q", c.StartAt, Earliest, Latest))
	}
	if c.MaxLineBytes < 0 || c.PollInterval < 0 {
		errs = append(errs, errors.New("the line limit and poll interval must not be negative"))
	}
	return errors.Join(errs...)
}

func (c Config) withDefaults() (_ Config, err error) {
	if err := c.Validate(); err != nil {
		return c, fmt.Errorf("file: %w", err)
	}
	c.Path, err = filepath.Abs(c.Path)
	c.Name = cmp.Or(c.Name, "file:"+c.Path)
	c.MaxLineBytes = cmp.Or(c.MaxLineBytes, 16<<20)
	c.PollInterval = cmp.Or(c.PollInterval, 100*time.Millisecond)
	c.Logger = cmp.Or(c.Logger, slog.Default()).With("path", c.Path)
	return c, err
}
