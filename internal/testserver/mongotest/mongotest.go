// Package mongotest gives a test a MongoDB database: on a throw-away FerretDB, or on a real server.
package mongotest

import (
	"bufio"
	"context"
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"go.mongodb.org/mongo-driver/v2/mongo"
	"go.mongodb.org/mongo-driver/v2/mongo/options"

	"github.com/triggerd/triggerd/internal/testserver"
)

// A Database is empty at first, and ends with its test.
type Database struct {
	*mongo.Database
	// URL is the server's.
	URL string
	// Addr is FerretDB's host:port. It is empty for a real server.
	Addr string
}

// Any returns a database on the server whose URL is in TRIGGERD_TEST_MONGODB, or else starts FerretDB.
func Any(tb testing.TB) *Database {
	tb.Helper()
	d := &Database{URL: os.Getenv("TRIGGERD_TEST_MONGODB")}
	if d.URL == "" {
		d.URL = startFerretDB(tb)
		d.Addr = strings.Trim(strings.TrimPrefix(d.URL, "mongodb:"), "/")
	}
	client, err := mongo.Connect(options.Client().ApplyURI(d.URL))
	if err != nil {
		tb.Fatal(err)
	}
	d.Database = client.Database("triggerd_" + strings.ToLower(rand.Text()[:10]))
	tb.Cleanup(func() {
		if err := d.Drop(context.Background()); err != nil {
			tb.Error(err)
		}
		_ = client.Disconnect(context.Background())
	})
	return d
}

func startFerretDB(tb testing.TB) (url string) {
	tb.Helper()
	_, here, _, _ := runtime.Caller(0)
	program := testserver.Require(tb, filepath.Join(here, "../../../../bin/ferretdb"), "build it with make ferretdb")
	cmd := exec.CommandContext(context.Background(), program)
	cmd.Dir, cmd.Stderr = tb.TempDir(), tb.Output()
	// It ends when this pipe closes, which it also does if the test's process is killed.
	input, inputErr := cmd.StdinPipe()
	output, outputErr := cmd.StdoutPipe()
	if inputErr != nil || outputErr != nil {
		tb.Fatal(inputErr, outputErr)
	}
	if err := cmd.Start(); err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _, _ = input.Close(), cmd.Wait() })
	url, err := bufio.NewReader(output).ReadString('\n')
	if err != nil {
		tb.Fatalf("FerretDB did not start: %v", err)
	}
	return strings.TrimSpace(url)
}
