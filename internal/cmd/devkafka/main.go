// Devkafka runs a Kafka-protocol broker on loopback, with sample orders flowing into it, for trying triggerd out.
// The broker is franz-go's kfake. It keeps everything in memory until it is stopped.
//
//	go run ./internal/cmd/devkafka
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"

	"github.com/triggerd/triggerd/internal/conn/kafkaconn"
)

const maxRate = 1_000_000

type options struct {
	port, partitions int
	topics           []string
	rate             float64
}

func main() {
	opts, err := parse(os.Args[1:])
	if err != nil {
		fmt.Fprintln(os.Stderr, "devkafka:", err)
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err = serve(ctx, opts, os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "devkafka:", err)
		os.Exit(1)
	}
}

func parse(args []string) (options, error) {
	var opts options
	flags := flag.NewFlagSet("devkafka", flag.ExitOnError)
	flags.IntVar(&opts.port, "port", 9092, "port to listen on at 127.0.0.1; 0 picks a free one")
	flags.IntVar(&opts.partitions, "partitions", 4, "partitions in each topic")
	flags.Float64Var(&opts.rate, "rate", 5, "sample orders a second; 0 sends none")
	topics := flags.String("topics", "orders", "topics to create, separated by commas; the first gets the sample orders")
	errs := []error{flags.Parse(args)}

	for topic := range strings.SplitSeq(*topics, ",") {
		topic = strings.TrimSpace(topic)
		opts.topics = append(opts.topics, topic)
		errs = append(errs, kafkaconn.ValidateTopic(topic))
	}
	if flags.NArg() > 0 {
		errs = append(errs, fmt.Errorf("unexpected argument %q", flags.Arg(0)))
	}
	if opts.port < 0 || opts.port > 65535 {
		errs = append(errs, errors.New("-port must be between 0 and 65535"))
	}
	if opts.partitions < 1 || opts.partitions > 10_000 {
		errs = append(errs, errors.New("-partitions must be between 1 and 10000"))
	}
	if valid := opts.rate >= 0 && opts.rate <= maxRate; !valid {
		errs = append(errs, fmt.Errorf("-rate must be between 0 and %d", maxRate))
	}
	return opts, errors.Join(errs...)
}

// serve prints one line once the broker is listening, and runs until ctx ends.
func serve(ctx context.Context, opts options, out io.Writer) error {
	cluster, err := kfake.NewCluster(
		kfake.Ports(opts.port),
		kfake.SeedTopics(int32(opts.partitions), opts.topics...),
		kfake.DefaultNumPartitions(opts.partitions),
		kfake.AllowAutoTopicCreation(),
		kfake.GroupMinSessionTimeout(time.Second),
	)
	if err != nil {
		return fmt.Errorf("%w (choose another port with -port)", err)
	}
	defer cluster.Close()

	address := cluster.ListenAddrs()[0]
	traffic := "no sample traffic"
	if opts.rate > 0 {
		traffic = fmt.Sprintf("%g sample orders a second on %s", opts.rate, opts.topics[0])
	}
	if _, err := fmt.Fprintf(out, "Listening on %s with topics %s and %s. Ctrl-C stops it.\n",
		address, strings.Join(opts.topics, ", "), traffic); err != nil {
		return err
	}
	if opts.rate == 0 {
		<-ctx.Done()
		return nil
	}
	return sendOrders(ctx, address, opts.topics[0], opts.rate)
}
