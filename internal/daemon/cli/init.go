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
)

//go:embed starter
var starter embed.FS

const schemaFile = "triggerd.schema.json"

const nextSteps = `  triggerd test                 # try the triggers on sample messages
  triggerd run --drain --print  # read orders.jsonl, print what fires, and exit
  triggerd run --print          # keep following it, with a page at http://127.0.0.1:7450/
`

func (a *app) initCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "init [DIR]",
		Short: "Write a small working configuration, with sample data and tests",
		Long: "Write a small working configuration, sample data, a test file and the JSON Schema into DIR, which is\n" +
			"created if need be, or into the current folder. If any of the files exists, nothing is written.",
		Args: func(command *cobra.Command, args []string) error {
			if len(args) > 1 || command.Flags().Changed("config") {
				return errors.New("name at most one folder, and no --config: init writes triggerd.yaml there")
			}
			return nil
		},
		RunE: atRunTime(func(command *cobra.Command) error { return a.writeStarter(cmp.Or(command.Flags().Arg(0), ".")) }),
	}
}

func (a *app) writeStarter(dir string) error {
	files := map[string][]byte{schemaFile: config.Schema(a.loading)}
	entries, err := starter.ReadDir("starter")
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if files[entry.Name()], err = starter.ReadFile("starter/" + entry.Name()); err != nil {
			return err
		}
	}
	if err := createAll(dir, files); err != nil {
		return fmt.Errorf("nothing was written: %w", err)
	}
	enter := ""
	if filepath.Clean(dir) != "." {
		enter = "  cd " + shellWord(dir) + "\n"
	}
	_, err = fmt.Fprintf(a.console.stdout, "Wrote %s. Next:\n\n%s%s",
		strings.Join(slices.Sorted(maps.Keys(files)), ", "), enter, nextSteps)
	return err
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
