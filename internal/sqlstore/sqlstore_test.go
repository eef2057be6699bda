package sqlstore

import (
	"errors"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

// The stores' own tests cover the rest of this package, on real databases.

func TestOversizedRowIsRefused(t *testing.T) {
	header := producer.Header{Value: make([]byte, 1<<20)}
	var letter persist.DeadLetter
	for range MaxRowBytes >> 20 {
		letter.Headers = append(letter.Headers, header)
	}
	if err := Check(persist.Batch{DeadLetters: []persist.DeadLetter{letter}}); err != nil {
		t.Fatalf("a row at the limit gave %v", err)
	}
	letter.Body = []byte("x")
	err := Check(persist.Batch{DeadLetters: []persist.DeadLetter{letter}})
	if !errors.Is(err, persist.ErrRefused) || !strings.Contains(err.Error(), "256 MiB") {
		t.Fatalf("got %v, want a refusal that names the limit", err)
	}
}

func TestDamagedHeadersAreAnError(t *testing.T) {
	encoded := encodeHeaders([]producer.Header{{Name: "name", Value: []byte("value")}})
	for cut := 1; cut < len(encoded); cut++ {
		if err := new(headersColumn).Scan(encoded[:cut]); err == nil {
			t.Errorf("read the first %d bytes of a header", cut)
		}
	}
}

func TestGapInMigrationsIsAnError(t *testing.T) {
	db := Database{Migrations: fstest.MapFS{"migrations/0001_a.sql": {}, "migrations/0003_c.sql": {}}}
	if err := db.Migrate(t.Context()); err == nil || !strings.Contains(err.Error(), "0003_c.sql is out of sequence") {
		t.Fatalf("got %v", err)
	}
}
