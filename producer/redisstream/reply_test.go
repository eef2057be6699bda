package redisstream

import "testing"

func FuzzReplyThatIsCutShortIsRefused(f *testing.F) {
	f.Add([]byte("*2\r\n*2\r\n$3\r\n1-1\r\n*2\r\n$1\r\na\r\n$2\r\n\r\n\r\n*2\r\n$3\r\n1-2\r\n*0\r\n"))
	f.Add([]byte("*1\r\n*2\r\n$-1\r\n*99999999999\r\n"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		whole := reply{rest: raw}
		if _, err := whole.entries("s", "epoch"); err != nil {
			return
		}
		for length := range len(raw) - len(whole.rest) {
			if _, err := (&reply{rest: raw[:length]}).entries("s", "epoch"); err == nil {
				t.Fatalf("%q was accepted", raw[:length])
			}
		}
	})
}
