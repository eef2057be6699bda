package kafkatest

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"

	"github.com/triggerd/triggerd/internal/testing/testserver"
)

// MinSessionTimeout is the shortest session that Apache Kafka grants by default.
const MinSessionTimeout = 6 * time.Second

// ApacheOptions describe a cluster. Whatever they and a small cluster do not need stays at Kafka's default.
type ApacheOptions struct {
	// Brokers is how many there are, and how many replicas each partition has. The default is 1.
	Brokers int
	// Settings are further lines of each broker's properties, such as "log.cleaner.backoff.ms=100".
	Settings []string
	// JavaOptions are further arguments of the virtual machine, such as "-Dname=value".
	JavaOptions []string
	// Listeners are served beside the plain one.
	Listeners []Listener
}

// A Listener is a further port of each broker.
type Listener struct {
	// Name is in upper case, and Protocol is such as "SASL_SSL". The default protocol is "PLAINTEXT".
	Name, Protocol string
	// Proxy, if set, is given each broker's address, and returns the address that clients are sent to in its place.
	Proxy func(address string) (string, error)
}

// Apache is a cluster of Apache Kafka on loopback, in KRaft mode. Each broker is also a controller, and its ID is its
// index. Calls for one broker must not overlap.
type Apache struct {
	// Brokers are the addresses of the plain listener, and Listeners those of the others, by name.
	Brokers   []string
	Listeners map[string][]string

	dir         string
	bound       [][]string // for each broker, the addresses that its further listeners bind
	processes   []*testserver.Process
	javaOptions []string
}

// apacheLibs is the folder of Kafka's jars.
func apacheLibs() string { return testserver.Installed("kafka", "libs") }

// StartApache creates a cluster in dir, and returns once every broker answers.
func StartApache(dir string, options ApacheOptions) (*Apache, error) {
	if _, err := os.Stat(apacheLibs()); err != nil {
		return nil, fmt.Errorf("no Apache Kafka is installed: %s", testserver.InstallHint)
	}
	options.Brokers = max(options.Brokers, 1)
	a := &Apache{
		dir: dir, Listeners: map[string][]string{},
		bound: make([][]string, options.Brokers), processes: make([]*testserver.Process, options.Brokers),
	}
	if err := a.create(options); err != nil {
		a.Close()
		return nil, err
	}
	return a, nil
}

func (a *Apache) create(options ApacheOptions) error {
	a.javaOptions = options.JavaOptions
	var controllers, voters []string
	for id := range options.Brokers {
		address, err := testserver.FreeAddress()
		if err != nil {
			return err
		}
		controllers = append(controllers, address)
		voters = append(voters, fmt.Sprintf("%d@%s", id, address))
	}
	for id, controller := range controllers {
		if err := a.configure(id, controller, voters, options); err != nil {
			return err
		}
	}

	clusterID := base64.RawURLEncoding.EncodeToString([]byte(rand.Text()[:16]))
	var brokers errgroup.Group
	for id := range options.Brokers {
		brokers.Go(func() error {
			format := a.java(id, "kafka.tools.StorageTool", "format", "--cluster-id", clusterID, "--config", "properties")
			if output, err := format.CombinedOutput(); err != nil {
				return fmt.Errorf("format Kafka's storage: %w\n%s", err, output)
			}
			return a.Start(id)
		})
	}
	return brokers.Wait()
}

// configure chooses a broker's ports, and makes its folder afresh.
func (a *Apache) configure(id int, controller string, voters []string, options ApacheOptions) error {
	plain, err := testserver.FreeAddress()
	if err != nil {
		return err
	}
	a.Brokers = append(a.Brokers, plain)
	bound := []string{"CONTROLLER://" + controller, "PLAIN://" + plain}
	advertised := []string{"PLAIN://" + plain}
	protocols := []string{"CONTROLLER:PLAINTEXT", "PLAIN:PLAINTEXT"}
	for _, l := range options.Listeners {
		address, err := testserver.FreeAddress()
		if err != nil {
			return err
		}
		bound = append(bound, l.Name+"://"+address)
		a.bound[id] = append(a.bound[id], address)
		if l.Proxy != nil {
			if address, err = l.Proxy(address); err != nil {
				return err
			}
		}
		advertised = append(advertised, l.Name+"://"+address)
		protocols = append(protocols, l.Name+":"+cmp.Or(l.Protocol, "PLAINTEXT"))
		a.Listeners[l.Name] = append(a.Listeners[l.Name], address)
	}

	replicas, inSync := options.Brokers, options.Brokers/2+1
	properties := append([]string{
		"process.roles=broker,controller",
		"log.dirs=data",
		"controller.listener.names=CONTROLLER",
		"inter.broker.listener.name=PLAIN",
		"offsets.topic.num.partitions=3",
		"transaction.state.log.num.partitions=3",
		"share.coordinator.state.topic.num.partitions=3",
		fmt.Sprint("node.id=", id),
		"controller.quorum.voters=" + strings.Join(voters, ","),
		"listeners=" + strings.Join(bound, ","),
		"advertised.listeners=" + strings.Join(advertised, ","),
		"listener.security.protocol.map=" + strings.Join(protocols, ","),
		fmt.Sprint("default.replication.factor=", replicas),
		fmt.Sprint("offsets.topic.replication.factor=", replicas),
		fmt.Sprint("transaction.state.log.replication.factor=", replicas),
		fmt.Sprint("share.coordinator.state.topic.replication.factor=", replicas),
		fmt.Sprint("share.coordinator.state.topic.min.isr=", inSync),
		fmt.Sprint("min.insync.replicas=", inSync),
		fmt.Sprint("transaction.state.log.min.isr=", inSync),
	}, options.Settings...)
	dir := a.folder(id)
	return errors.Join(os.RemoveAll(dir), os.MkdirAll(dir, 0o755),
		os.WriteFile(filepath.Join(dir, "properties"), []byte(strings.Join(properties, "\n")), 0o600))
}

func (a *Apache) folder(id int) string { return filepath.Join(a.dir, fmt.Sprint("broker-", id)) }

// java returns a command whose virtual machine is tuned to start quickly on few cores.
func (a *Apache) java(id int, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(context.Background(), "java", append([]string{
		"-Xmx1g", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData",
		"-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", filepath.Join(apacheLibs(), "*"),
	}, slices.Concat(a.javaOptions, args)...)...)
	cmd.Dir = a.folder(id)
	return cmd
}

// Start runs a broker that is stopped, with the data and ports that it had. It returns once the broker is in the
// cluster, and listens on every port.
func (a *Apache) Start(id int) error {
	process, err := testserver.StartProcess(a.java(id, "kafka.Kafka", "properties"), filepath.Join(a.folder(id), "log"))
	if err != nil {
		return err
	}
	a.processes[id] = process
	admin, err := kadm.NewOptClient(kgo.SeedBrokers(a.Brokers[id]), kgo.DisableClientMetrics(), kgo.RequestRetries(0))
	if err != nil {
		return err
	}
	defer admin.Close()
	return process.Await(func() error {
		ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
		defer cancel()
		brokers, err := admin.ListBrokers(ctx)
		for _, broker := range brokers {
			if int(broker.NodeID) == id {
				return dialEach(ctx, a.bound[id])
			}
		}
		return errors.Join(errors.New("the broker has not joined the cluster"), err)
	})
}

// dialEach checks that listeners are open. A broker opens one after another, and exits if any fails.
func dialEach(ctx context.Context, addresses []string) error {
	for _, address := range addresses {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err != nil {
			return err
		}
		_ = conn.Close() // nothing was sent
	}
	return nil
}

// Log returns the end of a broker's output.
func (a *Apache) Log(id int) string { return a.processes[id].Log() }

// Stop has a broker hand over its partitions and exit.
func (a *Apache) Stop(id int) error { return a.processes[id].Stop(syscall.SIGTERM) }

// Kill ends a broker at once.
func (a *Apache) Kill(id int) { a.processes[id].Kill() }

// Close kills the brokers, and leaves their folders.
func (a *Apache) Close() {
	for _, process := range a.processes {
		if process != nil {
			process.Kill()
		}
	}
}
