package kafkatest

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/testserver"
)

// sharedSettings spare the tests Kafka's longest waits, and accept what [Start] does.
var sharedSettings = []string{
	"group.initial.rebalance.delay.ms=0",
	"group.min.session.timeout.ms=100",
	"group.share.min.record.lock.duration.ms=1000",
	"group.share.min.heartbeat.interval.ms=500",
	"group.share.heartbeat.interval.ms=500",
	"log.cleaner.backoff.ms=100",
	"log.cleaner.dedupe.buffer.size=8388608",
	fmt.Sprint("message.max.bytes=", maxBatchBytes),
}

// shared is the test binary's Apache Kafka, which is started on first use.
var shared struct {
	managed bool // Main is running
	once    sync.Once
	dir     string
	apache  *Apache
	err     error
}

// Tests is a *testing.M, or a wrapper of one.
type Tests interface{ Run() int }

// Main wraps a TestMain's m, so that running it also removes the server behind [RealOrFake].
func Main(m Tests) Tests { return managed{m} }

type managed struct{ tests Tests }

func (m managed) Run() int {
	shared.managed = true
	code := m.tests.Run()
	if shared.apache != nil {
		shared.apache.Close()
	}
	if err := os.RemoveAll(shared.dir); err != nil {
		fmt.Fprintln(os.Stderr, "remove the Kafka test server:", err)
		return 1
	}
	return code
}

// RealOrFake returns the cluster whose brokers TRIGGERD_TEST_KAFKA lists, separated by commas. Without that it returns,
// in `make test-real`, an Apache Kafka that the tests of this binary share, which needs [Main]; and otherwise a fake
// one. A test that uses it takes its topic and group names from [Unique], and leaves Fake alone.
func RealOrFake(tb testing.TB) *Cluster {
	tb.Helper()
	if brokers := os.Getenv("TRIGGERD_TEST_KAFKA"); brokers != "" {
		return Connect(tb, strings.Split(brokers, ","))
	}
	if !testserver.Real() {
		return Start(tb)
	}
	requireApache(tb)
	shared.once.Do(func() { shared.err = startShared() })
	if shared.err != nil {
		tb.Fatal(shared.err)
	}
	return Connect(tb, shared.apache.Brokers)
}

// IsReal reports whether [RealOrFake] returns a real cluster.
func IsReal() bool { return os.Getenv("TRIGGERD_TEST_KAFKA") != "" || testserver.Real() }

func startShared() (err error) {
	if !shared.managed {
		return errors.New("kafkatest.RealOrFake needs kafkatest.Main in TestMain")
	}
	if shared.dir, err = os.MkdirTemp("", "triggerd-kafkatest-"); err != nil {
		return err
	}
	shared.apache, err = StartApache(shared.dir, ApacheOptions{Settings: sharedSettings})
	return err
}

// StartReal runs Apache Kafka for one test, which it skips outside `make test-real`.
func StartReal(tb testing.TB, options ApacheOptions) (*Cluster, *Apache) {
	tb.Helper()
	testserver.RequireReal(tb)
	requireApache(tb)
	apache, err := StartApache(tb.TempDir(), options)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() {
		apache.Close()
		if tb.Failed() {
			for id := range apache.Brokers {
				tb.Logf("the log of broker %d ends with:\n%s", id, apache.Log(id))
			}
		}
	})
	return Connect(tb, apache.Brokers), apache
}

func requireApache(tb testing.TB) {
	tb.Helper()
	testserver.Require(tb, "java", "install Java 17 or later")
	if _, err := os.Stat(apacheLibs()); err != nil {
		testserver.Missing(tb, "Apache Kafka", testserver.InstallHint)
	}
}

// Connect returns a cluster that is already running.
func Connect(tb testing.TB, brokers []string) *Cluster {
	tb.Helper()
	c := &Cluster{Brokers: brokers, t: tb}
	c.Connect()
	return c
}
