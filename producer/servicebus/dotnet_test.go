package servicebus_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/producer"
)

func TestDotNetPropertiesHaveTheirNaturalText(t *testing.T) {
	s := fakeStream(t, settings{})
	r := s.open()
	for sent, want := range map[string]string{
		"com.microsoft:datetime-offset=639029198451234567":  "2026-01-02T03:04:05.1234567Z",
		"com.microsoft:datetime-offset=0":                   "0001-01-01T00:00:00Z",
		"com.microsoft:datetime-offset=3155378975999999999": "9999-12-31T23:59:59.9999999Z",
		"com.microsoft:timespan=-54005000000":               "-1h30m0.5s",
		"com.microsoft:timespan=9223372036854775807":        "922337203685s",
		"com.microsoft:uri=https://example.com/a":           "https://example.com/a",
		"com.example:own=7":                                 "7",
	} {
		s.SendWithProperty("", "{}", "sent", sent)
		m := r.Take(1)[0]
		isWanted := func(h producer.Header) bool { return h.Name == "sent" && string(h.Value) == want }
		if m.Defect != nil || !slices.ContainsFunc(m.Headers, isWanted) {
			t.Errorf("%s: got %q and %v, want %s", sent, m.Headers, m.Defect, want)
		}
	}
}

func TestDataContractBodiesAreUnwrapped(t *testing.T) {
	const namespace = "\x083http://schemas.microsoft.com/2003/10/Serialization/"
	const text, binary = "@\x06string" + namespace, "@\x0cbase64Binary" + namespace
	s := fakeStream(t, settings{})
	r := s.open()
	for _, c := range []struct{ sent, want string }{
		{text + "\x99\x07{\"a\":1}", `{"a":1}`},
		{text + "\x9a\x2c\x01" + strings.Repeat("7", 300) + "\x01", strings.Repeat("7", 300)},
		{text + "\x9d\x00\x00\x01\x00" + strings.Repeat("7", 65536), strings.Repeat("7", 65536)},
		{text + "\x98\x01[\xb6\x06\"\x00\xe9\x00\"\x00\x99\x01]", `["é"]`},
		{text + "\x87", "true"},
		{text + "\x01", ""},
		{binary + "\x9e\x03[1,\x9f\x022]", "[1,2]"},
		// What is cut short, or has more after it, stays as it is.
		{text + "\x9b\x09", text + "\x9b\x09"},
		{text + "\x99\x011more", text + "\x99\x011more"},
	} {
		s.publish(c.sent)
		if got := string(r.Take(1)[0].Body); got != c.want {
			t.Errorf("%.90q became %.90q", c.sent, got)
		}
	}
}
