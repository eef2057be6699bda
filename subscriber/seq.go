package subscriber

import "sync/atomic"

// A Seq stands for something that a subscriber derived from a message and that the host has yet to store. The
// message is not acknowledged until the host confirms it. The zero Seq gates nothing, and confirming it has no effect.
type Seq uint64

// A Sequence hands out the Seqs of one or more rosters. Its zero value is ready to use.
type Sequence struct{ last atomic.Uint64 }

func (s *Sequence) next() Seq { return Seq(s.last.Add(1)) }
