package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
)

// An applyCall is the arguments of trigger apply.
type applyCall struct {
	paths         []string
	stdin         io.Reader
	dryRun, prune bool
}

func (a *app) triggerApplyCommand() *cobra.Command {
	var call applyCall
	command := &cobra.Command{
		Use:   "apply FILE...",
		Short: "Make the stored triggers match some files, in one change",
		Long: "Make the stored triggers match some files, in one change: all of it, or with any mistake none.\n" +
			"A file has the key triggers, or is the keys of one trigger. A folder stands for the YAML and JSON files in\n" +
			"and below it, and - for standard input. No variable is expanded. It needs no daemon.",
		Example: "  triggerd trigger apply --dry-run --prune triggers/\n  triggerd trigger apply acme.yaml globex.yaml",
		Args:    needs("name a file or a folder of triggers", cobra.MinimumNArgs(1)),
		RunE: atRunTime(func(command *cobra.Command) error {
			call.paths, call.stdin = command.Flags().Args(), command.InOrStdin()
			return a.applyTriggers(command.Context(), call)
		}),
	}
	command.Flags().BoolVar(&call.dryRun, "dry-run", false, "print what would change, and change nothing")
	command.Flags().BoolVar(&call.prune, "prune", false,
		"delete the stored triggers that no file has, with their state, timers and parked messages")
	return command
}

func (a *app) applyTriggers(ctx context.Context, call applyCall) error {
	c, err := a.loadTriggers(ctx)
	if err != nil {
		return err
	}
	wanted, warnings, err := call.read(c) // before a store is created for them
	if err != nil {
		return configurationMistake(err)
	}
	for _, warning := range warnings {
		a.say("warning: %s", warning)
	}
	if call.dryRun {
		snapshot, err := readCatalog(ctx, c)
		if err != nil {
			return err
		}
		difference, err := snapshot.Compare(wanted, call.prune)
		if err != nil {
			return err
		}
		defer a.say("dry run: %s; nothing is changed", summaryOf(difference))
		return a.printDifference(difference)
	}
	return withCatalog(ctx, c, stores.Location.OpenOrCreate, func(catalog *control.Catalog) error {
		difference, outcome, err := catalog.Apply(ctx, wanted, call.prune)
		if err != nil {
			return err
		}
		if difference.IsEmpty() {
			a.say("%s; the store already matches", summaryOf(difference))
			return nil
		}
		defer a.sayOutcome(summaryOf(difference), outcome)
		return a.printDifference(difference)
	})
}

func (call applyCall) read(c *config.Config) (wanted []config.Trigger, warnings []string, err error) {
	set, seen := c.NewTriggerSet("standard input"), map[string]bool{}
	for _, given := range call.paths {
		paths, err := triggerFiles(given)
		if err != nil {
			return nil, nil, err
		}
		for _, path := range paths {
			switch path = filepath.Clean(path); {
			case seen[path]:
			case path == "-":
				text, err := io.ReadAll(io.LimitReader(call.stdin, config.MaxTriggerSetBytes+1))
				if err != nil {
					return nil, nil, err
				}
				set.AddText(text)
			default:
				set.AddFile(path)
			}
			seen[path] = true
		}
	}
	return set.Build()
}

// triggerFiles returns the files that an argument stands for. In a folder it passes over hidden names and test cases. A
// folder with no files is refused, since --prune would then delete every stored trigger.
func triggerFiles(given string) (paths []string, _ error) {
	if given == "-" || !isFolder(given) {
		return []string{given}, nil
	}
	err := fs.WalkDir(os.DirFS(given), ".", func(path string, entry fs.DirEntry, err error) error {
		extension := filepath.Ext(path)
		hidden := path != "." && strings.HasPrefix(filepath.Base(path), ".")
		switch {
		case err != nil:
			return fmt.Errorf("%s: %w", given, err)
		case hidden && entry.IsDir():
			return fs.SkipDir
		case hidden, entry.IsDir(), strings.HasSuffix(path, ".test"+extension):
		case slices.Contains([]string{".yaml", ".yml", ".json"}, strings.ToLower(extension)):
			paths = append(paths, filepath.Join(given, path))
		case entry.Type() == fs.ModeSymlink && isFolder(filepath.Join(given, path)):
			return fmt.Errorf("%s is a link to a folder, which is not followed; name it as an argument of its own, "+
				"and leave it out of %s", filepath.Join(given, path), given)
		}
		return nil
	})
	if err == nil && len(paths) == 0 {
		err = errors.New(given + " has no .yaml, .yml or .json file")
	}
	return paths, err
}

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

func (a *app) printDifference(d control.Difference) error {
	var out bytes.Buffer
	list := func(action string, names []string) {
		for _, name := range names {
			fmt.Fprintln(&out, action, name)
		}
	}
	list("create", d.Created)
	list("change", d.Changed)
	list("delete", d.Deleted)
	_, err := out.WriteTo(a.console.stdout)
	return err
}

func summaryOf(d control.Difference) string {
	summary := fmt.Sprintf("%d created, %d changed, %d deleted, %d unchanged",
		len(d.Created), len(d.Changed), len(d.Deleted), d.Unchanged)
	if d.Others > 0 {
		summary += fmt.Sprintf(" (--prune would delete %d that no file has)", d.Others)
	}
	return summary
}
