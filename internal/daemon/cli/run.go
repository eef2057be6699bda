package cli

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/connections"
	"github.com/triggerd/triggerd/internal/daemon/counts"
	"github.com/triggerd/triggerd/internal/daemon/service"
	"github.com/triggerd/triggerd/internal/reap"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

const (
	progressPeriod = 200 * time.Millisecond
	// stopGrace is the time after shutdown_timeout in which to save cursors, give up leases and close connections.
	stopGrace = 2 * time.Second
)

func (a *app) runCommand() *cobra.Command {
	var drain, printEvents bool
	command := &cobra.Command{
		Use:   "run",
		Short: "Read the streams and store what the triggers fire",
		Long: "Read the streams and store what the triggers fire, until SIGINT or SIGTERM.\n" +
			"Messages in flight are then finished within shutdown_timeout. A second signal stops at once.\n" +
			"SIGHUP reloads the streams, triggers and sinks of the file.",
		Args: cobra.NoArgs,
		RunE: atRunTime(func(command *cobra.Command) error { return a.run(command.Context(), drain, printEvents) }),
	}
	command.Flags().BoolVar(&drain, "drain", false, "exit once every stream has caught up and every sink has finished")
	command.Flags().BoolVar(&printEvents, "print", false, "print each event when it is first stored")
	return command
}

func (a *app) run(ctx context.Context, drain, printEvents bool) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	restorePace := keepHeapTight()
	c, err := a.loadConfig()
	restorePace()
	if err != nil {
		return err
	}
	// Without this, a write to standard error ends the process if its reader has gone. Ignoring the signal would do as
	// well, but tasks would inherit that.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	log := a.console.queuedLogger(c.Log.Level, c.Log.Format)
	options := service.Options{Drain: drain, Version: version(), Logger: log}
	options.DroppedLogLines = a.console.queue.dropped.Load
	if printEvents {
		options.OnStored = a.eventPrinter()
	}
	connections.SetLimit(c.MaxConnections)
	daemon := service.New(c, options)

	log.Info("starting", "version", version(), "streams", len(c.Streams), "triggers", len(c.Triggers))
	for _, warning := range c.Warnings() {
		if warning.Name == "" { // The rest are logged once the stored triggers are known.
			log.Warn(warning.Message)
		}
	}
	defer context.AfterFunc(ctx, func() { log.Info("finishing the messages in flight; signal again to stop at once") })()
	began := time.Now()
	endProgress := func() {}
	if drain {
		endProgress = a.startProgress(ctx, func(elapsed time.Duration) string {
			return progressLine("draining", daemon.Totals(), daemon.Streams(), daemon.Sinks(), elapsed)
		})
	}
	running, stopBackground := context.WithCancel(ctx)
	reaping, stopReaping := context.WithCancel(context.WithoutCancel(ctx))
	var background sync.WaitGroup
	background.Go(func() { reap.Orphans(reaping) })
	background.Go(func() { keepHeapHeadroom(running) })
	background.Go(func() {
		for {
			select {
			case <-hangups:
				daemon.Reload(a.loadConfig)
			case <-running.Done():
				return
			}
		}
	})
	err = runWithStopLimit(ctx, daemon, c.ShutdownTimeout)
	stopBackground()
	stopReaping()
	background.Wait()
	endProgress()

	totals := daemon.Totals()
	log.Info("stopped", "messages", totals.Messages, "events", totals.Events, "dead_letters", totals.DeadLetters,
		"took", time.Since(began).Round(time.Millisecond).String())
	return err
}

// runWithStopLimit runs the daemon, and abandons it if it outlasts its timeout once ctx has ended. The process must
// then exit, which loses no more than a kill does. Each step of a stop has a limit of its own, but those add up when a
// server is frozen, and a disk that hangs heeds none.
func runWithStopLimit(ctx context.Context, daemon *service.Service, timeout time.Duration) error {
	result := make(chan error, 1)
	go func() { result <- daemon.Run(ctx) }()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-result:
		return err
	case <-time.After(timeout + stopGrace):
	}
	var causes strings.Builder
	for _, problem := range daemon.Status().Problems {
		fmt.Fprintf(&causes, "\n%s: %s", strings.TrimSpace(problem.Subject+" "+problem.Name), problem.Message)
	}
	return fmt.Errorf("the stop outlasted shutdown_timeout (%v), as the store, a source or a sink did not answer; "+
		"work in flight will be done again%s", timeout, causes.String())
}

func (a *app) eventPrinter() func([]persist.Event) error {
	var printing sync.Mutex
	return func(events []persist.Event) error {
		printing.Lock()
		defer printing.Unlock()
		return printLines(a.console.records, events)
	}
}

// startProgress keeps a line up to date on the terminal, if there is one, until ctx ends or end is called.
func (a *app) startProgress(ctx context.Context, line func(elapsed time.Duration) string) (end func()) {
	ctx, stop := context.WithCancel(ctx)
	var painter sync.WaitGroup
	if a.console.terminal != nil {
		painter.Go(func() {
			defer a.console.showProgress("")
			for began := time.Now(); retry.Sleep(ctx, progressPeriod) == nil; {
				a.console.showProgress(line(time.Since(began)))
			}
		})
	}
	return func() {
		stop()
		painter.Wait()
	}
}

func progressLine(
	doing string, totals counts.Totals, status triggers.Status, sinks []sink.Status, elapsed time.Duration,
) string {
	line := fmt.Sprintf("%s: %d messages (%.0f/s), %d events, %d dead letters",
		doing, totals.Messages, float64(totals.Messages)/elapsed.Seconds(), totals.Events, totals.DeadLetters)
	if status.StoreErr != nil {
		return line + ", waiting for the store"
	}
	var left int64
	for _, stream := range status.Streams {
		if stream.Err != nil {
			return line + ", waiting for " + stream.Name
		}
		left += max(stream.LagMessages, 0)
	}
	if left > 0 {
		line += fmt.Sprintf(", %d to go", left)
	}
	for _, s := range sinks {
		if s.LagEvents > 0 {
			line += fmt.Sprintf(", %d for %s", s.LagEvents, s.Name)
		}
	}
	return line
}
