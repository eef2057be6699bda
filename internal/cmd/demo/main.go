// Demo runs triggerd's main job on loopback: 50 triggers read a Kafka topic while the daemon is killed several times.
// It fails unless every event is then stored once, and every offset committed.
//
//	go build -o bin/triggerd ./cmd/triggerd && go run ./internal/cmd/demo
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/mainjob"
)

const (
	// dir keeps the last run's configuration, log and store.
	dir     = "bin/demo"
	timeout = 10 * time.Minute
)

func main() {
	apache := flag.Bool("apache", false, "use Apache Kafka, which `make test-servers` installs, in place of an emulator")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, *apache)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, apache bool) (err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	options := mainjob.Options{
		Dir: dir, Topic: "orders", Store: "triggerd.db", Messages: 300_000, Kills: 3, Progress: os.Stdout,
	}
	if options.Binary, err = filepath.Abs("bin/triggerd"); err != nil {
		return err
	}
	if err := errors.Join(os.RemoveAll(dir), os.MkdirAll(dir, 0o755)); err != nil {
		return err
	}
	start := startEmulator
	if apache {
		start = startApache
	}
	stopBroker, err := start(ctx, &options)
	if err != nil {
		return err
	}
	defer stopBroker()

	fmt.Printf("%d triggers will read %d orders, and triggerd will be killed %d times.\n",
		mainjob.Triggers, options.Messages, options.Kills)
	summary, err := mainjob.Run(ctx, options)
	if err != nil {
		return err
	}
	fmt.Printf("All %d expected events are stored once, and all %d offsets are committed.\n",
		summary.Events, options.Messages)
	fmt.Printf("To look at them: bin/triggerd events -c %s/triggerd.yaml --trigger large\n", dir)
	return nil
}

func startEmulator(ctx context.Context, options *mainjob.Options) (stop func(), err error) {
	options.SessionTimeout = time.Second
	cluster, err := kfake.NewCluster(kfake.NumBrokers(1), kfake.GroupMinSessionTimeout(options.SessionTimeout),
		kfake.ListenFn(func(network, address string) (net.Listener, error) {
			listener, err := new(net.ListenConfig).Listen(ctx, network, address)
			return kafkatest.Lingering(listener), err
		}))
	if err != nil {
		return nil, err
	}
	options.Broker = cluster.ListenAddrs()[0]
	fmt.Printf("A Kafka emulator is listening on %s.\n", options.Broker)
	return cluster.Close, nil
}

func startApache(_ context.Context, options *mainjob.Options) (stop func(), err error) {
	options.SessionTimeout = kafkatest.MinSessionTimeout
	cluster, err := kafkatest.StartApache(filepath.Join(dir, "kafka"), kafkatest.ApacheOptions{})
	if err != nil {
		return nil, err
	}
	options.Broker = cluster.Brokers[0]
	fmt.Printf("Apache Kafka is listening on %s.\n", options.Broker)
	return cluster.Close, nil
}
