package main

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const (
	mainPackage     = "./cmd/triggerd"
	versionVariable = "github.com/triggerd/triggerd/internal/daemon/cli.stampedVersion"
)

// completionFiles are named as each shell looks for them.
var completionFiles = map[string]string{
	"bash": "triggerd.bash", "zsh": "_triggerd", "fish": "triggerd.fish", "powershell": "triggerd.ps1",
}

// A builder makes the files that go into archives.
type builder struct{ version, scratch string }

// environ pins the settings that would make one builder's binary differ from another's. An empty value would let the
// builder's own `go env -w` show through.
func (t target) environ() []string {
	return []string{
		"GOOS=" + t.os, "GOARCH=" + t.arch, "CGO_ENABLED=0", "GOAMD64=v1", "GOARM64=v8.0", "GOFIPS140=off", "GOWORK=off",
		"GOFLAGS=-buildvcs=false",
	}
}

func (t target) program() string {
	if t.os == "windows" {
		return "triggerd.exe"
	}
	return "triggerd"
}

// compile returns the path of a static binary. The go command does not link one again that is up to date.
func (b builder) compile(ctx context.Context, t target) (string, error) {
	path := filepath.Join(b.scratch, t.os+"_"+t.arch, t.program())
	_, err := output(ctx, t.environ(), "go", "build", "-trimpath",
		"-ldflags=-s -w -X "+versionVariable+"="+b.version, "-o", path, mainPackage)
	return path, err
}

// commonFiles are in every archive. Those that the program prints come from a build for the host.
func (b builder) commonFiles(ctx context.Context, host target) (files []file, err error) {
	program, err := b.compile(ctx, host)
	if err != nil {
		return nil, err
	}
	printed := map[string][]string{"triggerd.schema.json": {"schema"}}
	for shell, name := range completionFiles {
		printed["completions/"+name] = []string{"completion", shell}
	}
	for name, args := range printed {
		content, err := output(ctx, nil, program, args...)
		if err != nil {
			return nil, err
		}
		files = append(files, file{name: name, content: content})
	}
	for _, root := range []string{"LICENSE", "README.md", "deploy", "docs", "examples"} {
		err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			switch {
			case err != nil:
				return err
			case entry.IsDir() && entry.Name() == "out": // what someone's run of a recipe has left
				return filepath.SkipDir
			case entry.IsDir() || strings.HasPrefix(entry.Name(), "."):
				return nil
			}
			content, err := os.ReadFile(path)
			isScript := bytes.HasPrefix(content, []byte("#!"))
			files = append(files, file{name: filepath.ToSlash(path), content: content, executable: isScript})
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return files, nil
}

func (b builder) targetFiles(ctx context.Context, t target) ([]file, error) {
	path, err := b.compile(ctx, t)
	if err != nil {
		return nil, err
	}
	program, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	notices, err := linkedLicences(ctx, t)
	return []file{{name: t.program(), content: program, executable: true}, {name: "THIRD-PARTY", content: notices}}, err
}

var licenceName = regexp.MustCompile(`(?i)^(licen[cs]e|copying|notice|patents)([-_][\w-]+)?(\.(txt|md|bsd|mit))?$`)

// linkedLicences gathers the licences and notices of Go and of the modules in a binary, which must travel with it.
func linkedLicences(ctx context.Context, t target) ([]byte, error) {
	listed, err := output(ctx, t.environ(), "go", "list", "-deps", "-f",
		"{{if .Standard}}Go\t{{.Root}}{{else if not .Module.Main}}{{.Module}}\t{{.Module.Dir}}{{end}}", mainPackage)
	if err != nil {
		return nil, err
	}
	var notices bytes.Buffer
	for _, line := range slices.Compact(slices.Sorted(strings.Lines(string(listed)))) {
		module, dir, _ := strings.Cut(strings.TrimSpace(line), "\t")
		entries, err := os.ReadDir(dir)
		if err != nil {
			return nil, err
		}
		entries = slices.DeleteFunc(entries, func(entry fs.DirEntry) bool {
			return entry.IsDir() || !licenceName.MatchString(entry.Name())
		})
		if len(entries) == 0 {
			return nil, fmt.Errorf("%s has no licence file in %s", module, dir)
		}
		for _, entry := range entries {
			text, err := os.ReadFile(filepath.Join(dir, entry.Name()))
			if err != nil {
				return nil, err
			}
			fmt.Fprintf(&notices, "==== %s: %s\n\n%s\n", module, entry.Name(), text)
		}
	}
	return notices.Bytes(), nil
}

func output(ctx context.Context, environ []string, program string, args ...string) ([]byte, error) {
	command := exec.CommandContext(ctx, program, args...)
	command.Env, command.Stderr = append(os.Environ(), environ...), os.Stderr
	out, err := command.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", command, err)
	}
	return out, nil
}
