// Command dist builds the archives of a release, and their checksums. Run it from the top of the repository:
//
//	go run ./internal/cmd/dist -version v1.2.3 [OS/ARCH...]
//
// The same commit, version and Go release give the same bytes.
package main

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"
)

var allTargets = []target{
	{"darwin", "amd64"}, {"darwin", "arm64"}, {"linux", "amd64"}, {"linux", "arm64"},
	{"windows", "amd64"}, {"windows", "arm64"},
}

// A version goes into file names and linker flags.
var validVersion = regexp.MustCompile(`^\w[\w.+-]*$`)

func main() {
	version := flag.String("version", "", "what `triggerd version` prints, such as v1.2.3")
	out := flag.String("out", "dist", "the `folder` to write to")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, *version, *out, flag.Args())
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "dist:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, version, out string, targetNames []string) (err error) {
	if !validVersion.MatchString(version) {
		return fmt.Errorf("-version: %q is not a version such as v1.2.3; outside a git clone, give make a VERSION", version)
	}
	targets, err := chooseTargets(targetNames)
	if err != nil {
		return err
	}
	modified, err := sourceTime(ctx)
	if err != nil {
		return err
	}
	scratch, err := os.MkdirTemp("", "triggerd-dist")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	if err := os.MkdirAll(out, 0o777); err != nil {
		return err
	}

	b := builder{version: version, scratch: scratch}
	common, err := b.commonFiles(ctx, target{runtime.GOOS, runtime.GOARCH})
	if err != nil {
		return err
	}
	var sums strings.Builder
	for _, t := range targets {
		own, err := b.targetFiles(ctx, t)
		if err != nil {
			return err
		}
		folder := fmt.Sprintf("triggerd_%s_%s_%s", version, t.os, t.arch)
		name, archive, err := pack(t, folder, slices.Concat(common, own), modified)
		if err != nil {
			return err
		}
		if err := os.WriteFile(filepath.Join(out, name), archive, 0o666); err != nil {
			return err
		}
		fmt.Println(filepath.Join(out, name))
		fmt.Fprintf(&sums, "%x  %s\n", sha256.Sum256(archive), name)
	}
	return os.WriteFile(filepath.Join(out, "SHA256SUMS"), []byte(sums.String()), 0o666)
}

type target struct{ os, arch string }

func (t target) String() string { return t.os + "/" + t.arch }

// chooseTargets returns those named in a fixed order, or all if none is.
func chooseTargets(names []string) ([]target, error) {
	for _, name := range names {
		if !slices.ContainsFunc(allTargets, func(t target) bool { return t.String() == name }) {
			return nil, fmt.Errorf("%q is not among the targets %v", name, allTargets)
		}
	}
	unwanted := func(t target) bool { return len(names) > 0 && !slices.Contains(names, t.String()) }
	return slices.DeleteFunc(slices.Clone(allTargets), unwanted), nil
}

// sourceTime is the time of every file in the archives: SOURCE_DATE_EPOCH, or else that of the commit.
func sourceTime(ctx context.Context) (time.Time, error) {
	given := os.Getenv("SOURCE_DATE_EPOCH")
	var committed []byte
	if given == "" {
		var err error
		if committed, err = output(ctx, nil, "git", "log", "-1", "--no-show-signature", "--format=%ct"); err != nil {
			return time.Time{}, fmt.Errorf("%w; outside a git clone, set SOURCE_DATE_EPOCH", err)
		}
	}
	seconds, err := strconv.ParseInt(cmp.Or(given, strings.TrimSpace(string(committed))), 10, 64)
	if err != nil {
		return time.Time{}, fmt.Errorf("SOURCE_DATE_EPOCH: %w", err)
	}
	return time.Unix(seconds, 0).UTC(), nil
}
