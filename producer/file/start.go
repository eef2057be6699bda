package file

import (
	"context"
	"errors"
	"io/fs"
)

// A Start is a place at which to begin a stream.
type Start string

const (
	// Earliest begins with the first line.
	Earliest Start = "earliest"
	// Latest begins after the lines that are there when the stream is first opened. A file that appears later is read
	// from its first line.
	Latest Start = "latest"
)

// skipExisting returns the position after the lines that are there now. It saves that, so a restart cannot move it.
func skipExisting(ctx context.Context, config Config) (start savedPositions, err error) {
	if len(config.Glob) > 0 {
		start.Table, err = endsOfMatches(ctx, config)
	} else {
		start.position, err = endOfFile(ctx, config)
	}
	if errors.Is(err, fs.ErrNotExist) {
		start, err = savedPositions{Awaited: true}, nil
	}
	if err != nil {
		return start, err
	}
	return start, savePosition(ctx, config, start)
}

func endsOfMatches(ctx context.Context, config Config) (*fileTable, error) {
	files := newFileSet(config, savedPositions{})
	defer files.close()
	err := files.readThrough(ctx)
	return files.table(), err
}

// endOfFile reads the lines, as a position counts them and has their checksum.
func endOfFile(ctx context.Context, config Config) (position, error) {
	r, err := openReader(config.Path, config)
	if err != nil {
		return position{}, err
	}
	defer r.close()
	r.at = position{Generation: 1, File: r.lines.id, Modified: r.opened.ModTime().UnixNano()}
	for {
		records, err := r.read(ctx)
		if err != nil || len(records) == 0 || r.lines.consumed() >= r.opened.Size() {
			return r.at, err
		}
	}
}
