package pgtest

import "testing"

func TestPromotedReplicaLacksWhatCameWhileItLagged(t *testing.T) {
	primary := Private(t)
	replica := Replicate(t, primary)
	Exec(t, primary.URL(), "CREATE TABLE t AS SELECT 1 AS n")
	replica.Lag()
	Exec(t, primary.URL(), "INSERT INTO t VALUES (10)")
	replica.Promote()
	Exec(t, replica.URL(), "INSERT INTO t VALUES (100)")
	if sum := Value[int](t, replica.URL(), "SELECT sum(n) FROM t"); sum != 101 {
		t.Errorf("the replica's rows sum to %d, want 101", sum)
	}
}
