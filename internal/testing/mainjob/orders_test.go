package mainjob

import (
	"strings"
	"testing"
)

func TestAMissingOrRepeatedEventIsFound(t *testing.T) {
	// Order 0 is too small to fire, and orders 1 and 2 fire their tenants' triggers.
	const one, two = `{"trigger":"tenant-1","data":1}` + "\n", `{"trigger":"tenant-2","data":2}` + "\n"
	if count, err := compareEvents([]byte(two+one), 3); count != 2 || err != nil {
		t.Errorf("the right events gave %d and %v", count, err)
	}
	for listed, want := range map[string]string{one: "missing", one + two + one: "twice"} {
		if _, err := compareEvents([]byte(listed), 3); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want an error that says %q", listed, err, want)
		}
	}
}
