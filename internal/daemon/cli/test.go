package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/trial"
)

func (a *app) testCommand() *cobra.Command {
	var pattern, stream string
	var verbose bool
	command := &cobra.Command{
		Use:   "test [FILE...]",
		Short: "Run the triggers over sample messages and compare with the expected events",
		Long: "Run the triggers over sample messages on virtual time, with no broker, store or sink, and compare with the\n" +
			"expected events and dead letters.\n\n" +
			"A FILE holds test cases in YAML or JSON. The default for triggerd.yaml is triggerd.test.yaml. A .jsonl or\n" +
			".ndjson file holds a body on each line, and what those fire is shown.",
		RunE: func(command *cobra.Command, paths []string) error {
			chosen, err := regexp.Compile(pattern)
			if err != nil {
				return fmt.Errorf("--run: %w", err)
			}
			if stream != "" && !slices.ContainsFunc(paths, holdsBodies) {
				return errors.New("--stream applies only to a .jsonl or .ndjson file")
			}
			c, cases, err := a.loadCases(paths, stream)
			if err != nil {
				return configurationMistake(err)
			}
			for _, warning := range c.Warnings() {
				a.say("warning: %s", warning.Message)
			}
			cases = slices.DeleteFunc(cases, func(c config.Case) bool { return !chosen.MatchString(c.Name) })
			if len(cases) == 0 {
				return fmt.Errorf("--run: no case has a name that matches %q", pattern)
			}
			if err := a.runCases(command.Context(), c, cases, verbose); err != nil {
				return exitError{err, exitFailure}
			}
			return nil
		},
	}
	command.Flags().StringVar(&pattern, "run", "", "run only the cases whose names match this `regexp`")
	command.Flags().StringVar(&stream, "stream", "", "the `name` of the stream that a .jsonl file is for")
	command.Flags().BoolVarP(&verbose, "verbose", "v", false, "say what every trigger did with every message, and why")
	return command
}

func holdsBodies(path string) bool {
	return slices.Contains([]string{".jsonl", ".ndjson"}, strings.ToLower(filepath.Ext(path)))
}

// defaultTestFile puts ".test" before the configuration's extension, or another usual one if only that file exists.
func defaultTestFile(configPath string) string {
	own := filepath.Ext(configPath)
	stem := strings.TrimSuffix(configPath, own) + ".test"
	for _, extension := range []string{own, ".yaml", ".yml", ".json"} {
		if _, err := os.Stat(stem + extension); err == nil {
			return stem + extension
		}
	}
	return stem + own
}

// loadCases reports the mistakes of all the files together.
func (a *app) loadCases(paths []string, stream string) (c *config.Config, cases []config.Case, err error) {
	if c, err = config.LoadTriggers(a.configPath, a.loading); err != nil {
		return nil, nil, err
	}
	if len(paths) == 0 {
		paths = []string{defaultTestFile(a.configPath)}
	}
	for _, path := range paths {
		if holdsBodies(path) {
			one, mistakes := config.LoadBodies(path, stream, c)
			cases, err = append(cases, one), errors.Join(err, mistakes)
		} else {
			some, mistakes := config.LoadCases(path, c)
			cases, err = append(cases, some...), errors.Join(err, mistakes)
		}
	}
	return c, cases, err
}

func (a *app) runCases(ctx context.Context, c *config.Config, cases []config.Case, verbose bool) error {
	var passed, failed, shown int
	for _, test := range cases {
		result, err := trial.Run(ctx, c, test)
		var report string
		switch {
		case ctx.Err() != nil:
			return errors.New("interrupted")
		case err != nil:
			report = fmt.Sprintf("FAIL  %s (%s)\n    %v\n", test.Name, test.Place, err)
		default:
			report = result.Report(verbose)
		}
		switch {
		case err != nil || result.Failed():
			failed++
		case test.Expects:
			passed++
		default:
			shown++
		}
		if _, err := io.WriteString(a.console.stdout, report); err != nil {
			return err
		}
	}
	summary := fmt.Sprintf("%d passed, %d failed", passed, failed)
	if shown > 0 {
		summary += fmt.Sprintf(", %d with no expectations", shown)
	}
	if _, err := fmt.Fprintf(a.console.stdout, "\n%s\n", summary); err != nil || failed == 0 {
		return err
	}
	return fmt.Errorf("%s failed", plural(failed, "case"))
}
