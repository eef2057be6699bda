package file

import (
	"context"
	"slices"
)

// locate looks for the position at the path and beside it. If it is nowhere, a generation begins.
func (f *follower) locate(ctx context.Context) (step, error) {
	if f.at.Generation == 0 {
		return f.begin(ctx, f.config.Path, f.at, nil)
	}
	// Any file would pass for the one in which nothing has been read yet.
	byContent := f.at.Lines > 0
	// A rotated file comes first: what is at the path is then new, even if it reads the same.
	if f.resumeBeside(ctx, f.at, func(s sibling) bool { return s.series != "" && s.id() == f.at.File }) {
		return step{}, nil
	}
	if found, err := f.resume(ctx, f.at, f.config.Path); err != nil || found {
		return step{}, err
	}
	if f.resumeBeside(ctx, f.at, func(s sibling) bool { return byContent && s.series != "" }) || !f.settled() {
		return step{}, nil
	}
	// An editor's backup is among these, so they had to wait until the editor was done.
	if f.resumeBeside(ctx, f.at, func(s sibling) bool {
		return byContent && s.series == "" && (s.related || s.id() == f.at.File)
	}) {
		return step{}, nil
	}
	if err := ctx.Err(); err != nil {
		return step{}, err // the search was cut short, and proves nothing
	}
	s, err := f.begin(ctx, f.successorOf(ctx, f.at), f.at, f.leftover)
	if s.began != nil {
		f.reportGap(f.at)
	}
	return s, err
}

// resumeBeside switches to the newest eligible sibling in which a position is found. One that cannot be read is passed
// over.
func (f *follower) resumeBeside(ctx context.Context, at position, eligible func(sibling) bool) bool {
	for _, s := range slices.Backward(siblingsOf(f.config.Path, true)) {
		if !eligible(s) || s.isCompressed() && !s.mayBeCopyOf(at) {
			continue
		}
		r, _ := openAt(ctx, s.path, f.config, at)
		if r == nil {
			continue
		}
		if !f.earlier.includes(ctx, s) {
			f.use(r)
			return true
		}
		r.close()
	}
	return false
}

// resumeInCopy looks for the position of a file that has gone: in its compressed copy, or else at the path.
func (f *follower) resumeInCopy(ctx context.Context) (found bool, err error) {
	at := f.reader.at
	if f.resumeBeside(ctx, at, func(s sibling) bool { return s.mayBeCopyOf(at) }) {
		return true, nil
	}
	if f.absent {
		return false, nil
	}
	return f.resume(ctx, at, f.config.Path)
}

// resume switches to the file at path if the position is found in it.
func (f *follower) resume(ctx context.Context, at position, path string) (found bool, err error) {
	if err := ctx.Err(); err != nil {
		return false, err
	}
	r, err := openAt(ctx, path, f.config, at)
	if r == nil {
		return false, err
	}
	f.use(r)
	return true, nil
}
