package config

import (
	"fmt"
	"path/filepath"

	"github.com/cespare/xxhash/v2"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

// A Digest stands for the settings of a stream, trigger or sink, once variables are expanded, and for the vars that it
// reads. Nodes compare digests, and the store has some, so the way to compute one must not change.
//
// What ${file:…} gives has a digest of its own, Secrets, which only says when to restart. A new password must not make
// a stream another, nor nodes differ while it reaches them one by one.
type Digest uint64

func digestOf(d *decode.Decoder, n *decode.Node) Digest { return Digest(xxhash.Sum64(d.Canonical(n))) }

// with adds something that the settings depend on. Adding nothing changes nothing.
func (d Digest) with(more []byte) Digest {
	if len(more) == 0 {
		return d
	}
	return Digest(xxhash.Sum64(fmt.Appendf(nil, "%d %s", d, more)))
}

// withFolder adds the folder of an included file, since the same relative path means another file in each.
func (d Digest) withFolder(decoder *decode.Decoder, at decode.Place) Digest {
	folder, err := filepath.Rel(decoder.Absolute(decode.Place{}, "."), decoder.Absolute(at, "."))
	if err != nil || folder == "." {
		return d
	}
	return d.with([]byte(filepath.ToSlash(folder)))
}
