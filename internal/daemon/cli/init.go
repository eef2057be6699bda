package cli

import (
	"cmp"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
)

//go:embed starter
var starter embed.FS

const schemaFile = "triggerd.schema.json"

const nextSteps = `  triggerd test                 # try the triggers on sample messages
  triggerd run --drain --print  # read orders.jsonl, print what fires, and exit
  triggerd run --print          # keep following it, with a page at http://127.0.0.1:7450/
`

const outline = `# yaml-language-server: $schema=%s

# Events and read positions are kept here.
store: %s

# Each stream names one source. This program has: %s.
streams:

# A trigger fires an event for each message of its stream that meets its condition.
triggers:

# Each sink names one destination. This program has: %s.
sinks:
`

const outlineSteps = `  # Add a stream and a trigger to triggerd.yaml. The schema lists their keys.
  triggerd check
  triggerd run --print
`

func (a *app) initCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "init [DIR]",
		Short: "Write a small working configuration, with sample data and tests",
		Long: "Write a small working configuration, sample data, a test file and the JSON Schema into DIR, which is\n" +
			"created if need be, or into the current folder. If any of the files exists, nothing is written.\n" +
			"A program that lacks the file source, the file sink or SQLite writes only an outline and the schema.",
		Args: func(command *cobra.Command, args []string) error {
			if len(args) > 1 || command.Flags().Changed("config") {
				return errors.New("name at most one folder, and no --config: init writes triggerd.yaml there")
			}
			return nil
		},
		RunE: atRunTime(func(command *cobra.Command) error {
			return a.writeStarter(command.Root().Name(), cmp.Or(command.Flags().Arg(0), "."))
		}),
	}
}

func (a *app) writeStarter(program, dir string) error {
	files, next, err := a.starterFiles()
	if err != nil {
		return err
	}
	files[schemaFile] = config.Schema(a.loading)
	if err := createAll(dir, files); err != nil {
		return fmt.Errorf("nothing was written: %w", err)
	}
	enter := ""
	if filepath.Clean(dir) != "." {
		enter = "  cd " + shellWord(dir) + "\n"
	}
	next = strings.ReplaceAll(next, "  triggerd ", "  "+program+" ")
	_, err = fmt.Fprintf(a.console.stdout, "Wrote %s. Next:\n\n%s%s",
		strings.Join(slices.Sorted(maps.Keys(files)), ", "), enter, next)
	return err
}

// starterFiles returns the files by name, and the steps to take next. The working sample needs the file source, the
// file sink and SQLite. A program that lacks any of them gets an outline of a configuration instead.
func (a *app) starterFiles() (files map[string][]byte, next string, err error) {
	var sources, sinks []string
	for _, kind := range a.loading.Kinds {
		sources = append(sources, kind.Name)
	}
	for _, kind := range a.loading.SinkKinds {
		sinks = append(sinks, kind.Name)
	}
	hasSQLite := a.loading.Stores[stores.SQLite] != nil
	if !hasSQLite || !slices.Contains(sources, "file") || !slices.Contains(sinks, "file") {
		store := "postgres://localhost/triggerd"
		if hasSQLite {
			store = "triggerd.db"
		}
		list := func(names []string) string { return cmp.Or(strings.Join(names, ", "), "none") }
		text := fmt.Appendf(nil, outline, schemaFile, store, list(sources), list(sinks))
		return map[string][]byte{"triggerd.yaml": text}, outlineSteps, nil
	}

	entries, err := starter.ReadDir("starter")
	if err != nil {
		return nil, "", err
	}
	files = map[string][]byte{}
	for _, entry := range entries {
		if files[entry.Name()], err = starter.ReadFile("starter/" + entry.Name()); err != nil {
			return nil, "", err
		}
	}
	return files, nextSteps, nil
}

// createAll creates every file or none, and replaces nothing.
func createAll(dir string, files map[string][]byte) (err error) {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	var created []string
	defer func() {
		if err != nil {
			for _, path := range created {
				err = errors.Join(err, os.Remove(path))
			}
		}
	}()
	// The configuration comes first, as the likeliest to exist.
	for _, name := range slices.Backward(slices.Sorted(maps.Keys(files))) {
		path := filepath.Join(dir, name)
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
		if errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("%s already exists; name another folder, as in `triggerd init demo`", path)
		} else if err != nil {
			return err
		}
		created = append(created, path)
		_, err = file.Write(files[name])
		if err := errors.Join(err, file.Close()); err != nil {
			return err
		}
	}
	return nil
}

var plainPath = regexp.MustCompile(`^[\pL\pN_./:-]+$`)

// shellWord quotes a path so that it can be pasted into a shell.
func shellWord(path string) string {
	switch {
	case plainPath.MatchString(filepath.ToSlash(path)):
		return path
	case runtime.GOOS == "windows":
		return `"` + path + `"`
	}
	return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
}
