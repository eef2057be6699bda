package triggers

import "testing"

// ShortenGenerations makes a generation of seen messages last for that many, until the test ends.
func ShortenGenerations(t *testing.T, length int64) {
	t.Helper()
	messages, blocks := generationMessages, generationBlocks
	generationMessages, generationBlocks = length, length
	t.Cleanup(func() { generationMessages, generationBlocks = messages, blocks })
}
