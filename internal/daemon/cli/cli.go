// Package cli is the triggerd command: its subcommands, flags, output and exit codes.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/daemon/config"
)

// The exit codes.
const (
	exitSuccess = 0
	exitFailure = 1 // at run time
	exitMistake = 2 // in the call or the configuration
)

// Main runs the command that the process was called with, and returns its exit code. The first SIGINT or SIGTERM asks
// the command to finish, and the second ends the process.
func Main(loading config.Options) int {
	// The runtime's own exit code for a crash is exitMistake, after which a supervisor would not restart the daemon.
	debug.SetTraceback("crash")
	ctx, finish := context.WithCancel(context.Background())
	defer finish()
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	defer close(signals)
	defer signal.Stop(signals)
	go func() {
		<-signals
		finish()
		if _, again := <-signals; again {
			time.AfterFunc(logFlushTimeout, func() { os.Exit(exitFailure) }) // in case nothing reads standard error
			fmt.Fprintln(os.Stderr, "triggerd: stopped at once; messages in flight will be delivered again")
			os.Exit(exitFailure)
		}
	}()
	loading.Environ = os.Environ()
	a := &app{console: newConsole(os.Stdout, os.Stderr), loading: loading}
	return a.execute(ctx, strings.TrimSuffix(filepath.Base(os.Args[0]), ".exe"), os.Args[1:], os.Stdout, os.Stderr)
}

type app struct {
	console    *console
	loading    config.Options
	configPath string
}

func (a *app) rootCommand() *cobra.Command {
	root := group("triggerd", "Start jobs from streams: read each once, store what its triggers fire, then acknowledge",
		a.initCommand(), a.checkCommand(), a.testCommand(), a.runCommand(), a.statusCommand(), a.eventsCommand(),
		a.deadCommand(), a.triggerCommand(), a.sinkCommand(), a.pauseCommand(), a.resumeCommand(), a.replayCommand(),
		a.schemaCommand(), a.versionCommand())
	root.PersistentFlags().StringVarP(&a.configPath, "config", "c", "triggerd.yaml", "the configuration `file`")
	root.Version = versionLine()
	root.SetVersionTemplate("{{.Version}}\n")
	root.Flags().Bool("version", false, "print the version") // cobra's own would also take -v
	a.addCompletions(root)
	refuseRepeats(root)
	root.SilenceErrors, root.SilenceUsage = true, true
	return root
}

// execute runs one command. The help and the completion scripts go by program, as a user's own daemon has its own name.
func (a *app) execute(ctx context.Context, program string, args []string, stdout, stderr io.Writer) int {
	root := a.rootCommand()
	root.Use = program
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	addCompletionCommand(root)

	defer a.console.flush()
	command, err := root.ExecuteContextC(ctx)
	if err == nil {
		return exitSuccess
	}
	exit, known := errors.AsType[exitError](err)
	switch {
	case !known:
		_, _ = fmt.Fprintf(a.console.stderr, "triggerd: %v\nRun '%s --help' for usage.\n", err, command.CommandPath())
		return exitMistake
	case exit.code == exitMistake:
		_, _ = fmt.Fprintln(a.console.stderr, err) // each line starts with its file, for editors to jump to
	default:
		_, _ = fmt.Fprintln(a.console.stderr, "triggerd:", err)
	}
	return exit.code
}

// group returns a command that only holds others.
func group(name, summary string, commands ...*cobra.Command) *cobra.Command {
	command := &cobra.Command{
		Use: name, Short: summary, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2,
		RunE: func(command *cobra.Command, args []string) error {
			if len(args) == 0 {
				_ = command.Usage() // the mistake is reported either way
				return errors.New("a command is needed")
			}
			if near := command.SuggestionsFor(args[0]); len(near) > 0 {
				return fmt.Errorf("unknown command %q; did you mean %q?", args[0], near[0])
			}
			return fmt.Errorf("unknown command %q", args[0])
		},
	}
	command.AddCommand(commands...)
	return command
}

// An exitError comes from a command that was called correctly. Any other error is a mistake in the call.
type exitError struct {
	error
	code int
}

func configurationMistake(err error) error { return exitError{err, exitMistake} }

// atRunTime adapts a command whose errors are failures at run time, unless they say otherwise.
func atRunTime(run func(*cobra.Command) error) func(*cobra.Command, []string) error {
	return func(command *cobra.Command, _ []string) error {
		err := run(command)
		if _, known := errors.AsType[exitError](err); known || err == nil {
			return err
		}
		return exitError{err, exitFailure}
	}
}

// say tells the user something that is not a result.
func (a *app) say(format string, args ...any) {
	_, _ = fmt.Fprintf(a.console.stderr, "triggerd: "+format+"\n", args...) // there is nowhere to report a failure
}

func (a *app) loadConfig() (*config.Config, error) {
	c, err := config.Load(a.configPath, a.loading)
	if err != nil {
		return nil, configurationMistake(err)
	}
	return c, nil
}
