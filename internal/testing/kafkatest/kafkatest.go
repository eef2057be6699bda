// Package kafkatest gives a test a throw-away cluster on loopback, of Apache Kafka or of the emulator kfake, and the
// means to fill and inspect it.
package kafkatest

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"net"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/testing/testserver"
)

const (
	// patience bounds every call and every wait.
	patience = time.Minute
	// maxBatchBytes lets a test send records beyond triggerd's own body limit.
	maxBatchBytes = 64 << 20
)

// A Cluster serves one test. Its methods fail that test on any error, so call them from the test's goroutine.
type Cluster struct {
	// Brokers are the addresses to connect to.
	Brokers []string
	// Fake injects faults. It is nil for a real cluster.
	Fake *kfake.Cluster
	// Admin does whatever the methods here do not.
	Admin *kadm.Client

	t      testing.TB
	client *kgo.Client
}

// Start runs kfake over TCP until the test ends. Unless opts say otherwise it has one broker, and accepts session
// timeouts down to 100 ms and batches up to 64 MiB.
func Start(tb testing.TB, opts ...kfake.Opt) *Cluster {
	tb.Helper()
	fake, err := kfake.NewCluster(append([]kfake.Opt{
		kfake.NumBrokers(1),
		kfake.GroupMinSessionTimeout(100 * time.Millisecond),
		kfake.BrokerConfigs(map[string]string{"message.max.bytes": "67108864"}),
		kfake.ListenFn(func(network, address string) (net.Listener, error) {
			listener, err := new(net.ListenConfig).Listen(tb.Context(), network, address)
			return Lingering(listener), err
		}),
	}, opts...)...)
	if err != nil {
		tb.Fatalf("starting kfake: %v", err)
	}
	tb.Cleanup(fake.Close)
	c := &Cluster{Brokers: fake.ListenAddrs(), Fake: fake, t: tb}
	c.Connect()
	return c
}

// Unique returns a topic or group name that no other test uses.
func Unique(prefix string) string { return prefix + "-" + strings.ToLower(rand.Text()[:10]) }

// Connect replaces the client behind the other methods. Call it to supply TLS or SASL, or after recreating a topic.
func (c *Cluster) Connect(opts ...kgo.Opt) {
	c.t.Helper()
	c.client = c.Client(opts...)
	c.Admin = kadm.NewClient(c.client)
}

// Client returns a new client, which is closed when the test ends. It sends each record to the partition it names.
func (c *Cluster) Client(opts ...kgo.Opt) *kgo.Client {
	c.t.Helper()
	client, err := kgo.NewClient(append([]kgo.Opt{
		kgo.SeedBrokers(c.Brokers...),
		kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.ProducerBatchMaxBytes(maxBatchBytes),
		kgo.ProducerLinger(0),
		kgo.MetadataMinAge(50 * time.Millisecond),
		kgo.DisableClientMetrics(),
	}, opts...)...)
	c.check("making a client", err)
	c.t.Cleanup(client.Close)
	return client
}

// CreateTopic creates a topic, with settings of the form "cleanup.policy=compact". On a real cluster the topic is
// deleted when the test ends.
func (c *Cluster) CreateTopic(topic string, partitions int, settings ...string) {
	c.t.Helper()
	ctx, cancel := c.context()
	defer cancel()
	configs := map[string]*string{}
	for _, setting := range settings {
		name, value, _ := strings.Cut(setting, "=")
		configs[name] = &value
	}
	_, err := c.Admin.CreateTopic(ctx, int32(partitions), -1, configs, topic)
	c.check("creating topic "+topic, err)
	if c.Fake != nil && slices.Contains(settings, "cleanup.policy=compact") {
		c.refuseKeylessRecords(topic)
	}
	if c.Fake == nil {
		admin := c.Admin
		c.t.Cleanup(func() {
			ctx, cancel := c.context()
			defer cancel()
			if _, err := admin.DeleteTopic(ctx, topic); err != nil {
				c.t.Logf("deleting topic %s: %v", topic, err)
			}
		})
	}
	c.Ends(topic) // Wait for the partitions to have leaders.
}

// Produce appends one record for each body to a partition.
func (c *Cluster) Produce(topic string, partition int, bodies ...string) {
	c.t.Helper()
	records := make([]*kgo.Record, len(bodies))
	for i, body := range bodies {
		records[i] = &kgo.Record{Topic: topic, Partition: int32(partition), Value: []byte(body)}
	}
	c.ProduceRecords(records...)
}

// ProduceRecords appends records to the topics and partitions that they name.
func (c *Cluster) ProduceRecords(records ...*kgo.Record) {
	c.t.Helper()
	ctx, cancel := c.context()
	defer cancel()
	c.check("producing", c.client.ProduceSync(ctx, records...).FirstErr())
}

// Read returns the first n records of a topic, waiting for them if need be.
func (c *Cluster) Read(topic string, n int) []*kgo.Record {
	c.t.Helper()
	ctx, cancel := c.context()
	defer cancel()
	client := c.Client(kgo.ConsumeTopics(topic), kgo.FetchMaxWait(50*time.Millisecond))
	var records []*kgo.Record
	for len(records) < n {
		fetches := client.PollRecords(ctx, n-len(records))
		c.check("reading topic "+topic, fetches.Err())
		records = append(records, fetches.Records()...)
	}
	return records
}

// Committed returns a group's committed offsets by partition. A partition with no commit is left out.
func (c *Cluster) Committed(group, topic string) map[int32]int64 {
	c.t.Helper()
	ctx, cancel := c.context()
	defer cancel()
	commits, err := c.Admin.FetchOffsets(ctx, group)
	if !errors.Is(err, kerr.GroupIDNotFound) {
		c.check("fetching the offsets of group "+group, err)
	}
	offsets := map[int32]int64{}
	for partition, commit := range commits[topic] {
		if commit.At >= 0 {
			offsets[partition] = commit.At
		}
	}
	return offsets
}

// Ends returns a topic's end offsets by partition. A partition that was never written to is left out, so the result
// equals [Cluster.Committed] once a group has committed everything.
func (c *Cluster) Ends(topic string) map[int32]int64 {
	c.t.Helper()
	ctx, cancel := c.context()
	defer cancel()
	var ends kadm.ListedOffsets
	var err error
	eventually(func() bool {
		ends, err = c.Admin.ListEndOffsets(ctx, topic)
		err = errors.Join(err, ends.Error())
		return !kerr.IsRetriable(err)
	})
	c.check("listing the offsets of topic "+topic, err)
	offsets := map[int32]int64{}
	for partition, end := range ends[topic] {
		if end.Offset > 0 {
			offsets[partition] = end.Offset
		}
	}
	return offsets
}

// AwaitCommitted waits until [Cluster.Committed] returns exactly want.
func (c *Cluster) AwaitCommitted(group, topic string, want map[int32]int64) {
	c.t.Helper()
	var got map[int32]int64
	if !eventually(func() bool { got = c.Committed(group, topic); return maps.Equal(got, want) }) {
		c.t.Fatalf("group %s has committed %v of topic %s, want %v", group, got, topic, want)
	}
}

// Kcat runs kcat against the cluster with the given standard input, and returns its standard output.
func (c *Cluster) Kcat(stdin string, args ...string) string {
	c.t.Helper()
	ctx, cancel := c.context()
	defer cancel()
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, RequireKcat(c.t), append([]string{"-b", strings.Join(c.Brokers, ",")}, args...)...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(stdin), &stderr
	stdout, err := cmd.Output()
	if err != nil {
		c.t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return string(stdout)
}

// RequireKcat returns the path of kcat, by the rule of [testserver.Require].
func RequireKcat(tb testing.TB) (path string) {
	tb.Helper()
	return testserver.Require(tb, "kcat", "run `apt-get install kcat` or `brew install kcat`")
}

// context does not derive from the test's, which has ended by the time clean-ups run.
func (c *Cluster) context() (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.Background(), patience)
}

func (c *Cluster) check(doing string, err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatalf("%s: %v", doing, err)
	}
}

func eventually(done func() bool) bool {
	for deadline := time.Now().Add(patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}
