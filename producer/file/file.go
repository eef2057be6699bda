// Package file is a producer that tails a file of JSON Lines, or any other lines, from a stored position.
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
	Path string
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
// and the checksum covers this one up to and including the line.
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
		follower, err := newFollower(config, start)
		if err != nil {
			return nil, err
		}
		return newSource(config, follower, start), nil
	}
}

// Validate reports every mistake in the configuration, joined by [errors.Join]. It looks at no file.
func (c Config) Validate() error {
	var errs []error
	if c.Path == "" {
		errs = append(errs, errors.New("no path is given"))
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
