// Package mongotest gives a test a database on a throw-away MongoDB replica set, on loopback.
package mongotest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"go.mongodb.org/mongo-driver/v2/bson"
	"go.mongodb.org/mongo-driver/v2/mongo"
	"go.mongodb.org/mongo-driver/v2/mongo/options"

	"github.com/triggerd/triggerd/internal/testing/testserver"
)

// A Database is empty at first, and ends with its test.
type Database struct {
	*mongo.Database
	// URL is the server's.
	URL string
	// Addr is the host:port of the replica set's one member. It is empty for a server that the test did not start.
	Addr string
}

// shared is the test binary's server, started on first use.
var shared struct {
	once   sync.Once
	server server
	err    error
}

// Any returns a database on the server whose URL is in TRIGGERD_TEST_MONGODB. Without that it uses the test binary's
// own server, or skips the test outside `make test-real`. TestMain must call [Cleanup].
func Any(tb testing.TB) *Database {
	tb.Helper()
	d := &Database{URL: os.Getenv("TRIGGERD_TEST_MONGODB")}
	if d.URL == "" {
		testserver.RequireReal(tb)
		program := testserver.Require(tb, testserver.Installed("mongodb", "bin/mongod"), testserver.InstallHint)
		shared.once.Do(func() { shared.err = shared.server.start(program) })
		if shared.err != nil {
			tb.Fatal(shared.err)
		}
		d.Addr = shared.server.addr
		d.URL = "mongodb://" + d.Addr + "/?replicaSet=" + replicaSet
	}
	client, err := mongo.Connect(options.Client().ApplyURI(d.URL))
	if err != nil {
		tb.Fatal(err)
	}
	d.Database = client.Database("triggerd_" + strings.ToLower(rand.Text()[:10]))
	tb.Cleanup(func() {
		if err := errors.Join(d.Drop(context.Background()), client.Disconnect(context.Background())); err != nil {
			tb.Error(err)
		}
	})
	return d
}

// Cleanup stops and removes the server behind [Any], if it was started.
func Cleanup() error {
	if shared.server.process != nil {
		shared.server.process.Kill()
	}
	return os.RemoveAll(shared.server.dir)
}

const replicaSet = "triggerd"

type server struct {
	dir, addr string
	process   *testserver.Process
}

func (s *server) start(program string) (err error) {
	if s.dir, err = os.MkdirTemp("", "triggerd-mongotest-"); err != nil {
		return err
	}
	if err := s.launch(program); err != nil {
		return err
	}
	return s.initiate()
}

func (s *server) launch(program string) error {
	port, err := testserver.FreePort()
	if err != nil {
		return err
	}
	s.addr = fmt.Sprint("127.0.0.1:", port)
	cmd := exec.CommandContext(context.Background(), program,
		"--bind_ip", "127.0.0.1", "--port", strconv.Itoa(port), "--nounixsocket", "--dbpath", s.dir,
		"--replSet", replicaSet, "--wiredTigerCacheSizeGB", "0.25", "--setParameter", "enableTestCommands=1")
	if s.process, err = testserver.StartProcess(cmd, filepath.Join(s.dir, "log")); err != nil {
		return err
	}
	return s.process.Await(func() error { return s.command("ping", 1).Err() })
}

// initiate makes the server the one member of a replica set, and waits until it takes writes.
func (s *server) initiate() error {
	config := bson.M{"_id": replicaSet, "members": bson.A{bson.M{"_id": 0, "host": s.addr}}}
	if err := s.command("replSetInitiate", config).Err(); err != nil {
		return fmt.Errorf("initiate the replica set: %w", err)
	}
	return s.process.Await(func() error {
		var hello struct {
			Primary bool `bson:"isWritablePrimary"`
		}
		if err := s.command("hello", 1).Decode(&hello); err != nil || hello.Primary {
			return err
		}
		return errors.New("it is not the primary yet")
	})
}

func (s *server) command(name string, argument any) *mongo.SingleResult {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	client, err := mongo.Connect(options.Client().SetHosts([]string{s.addr}).SetDirect(true).
		SetServerSelectionTimeout(2 * time.Second))
	if err != nil {
		return mongo.NewSingleResultFromDocument(bson.D{}, err, nil)
	}
	defer client.Disconnect(ctx) //nolint:errcheck // the answer stands
	return client.Database("admin").RunCommand(ctx, bson.D{{Key: name, Value: argument}})
}
