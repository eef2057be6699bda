package expr

import (
	"encoding/binary"
	"fmt"
	"strconv"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

// Conditions of one shape differ in a few constants. They share the nodes that have none of those below them, so that
// each of 100,000 holds little but what is its own.

var knownNodes cache[node]

// shared returns a node that does just what n does, and that other expressions may have too.
func shared(n node) node {
	if _, isConstant := n.(constant); isConstant {
		return n
	}
	if key, ok := keyOfNode(n); ok {
		return knownNodes.share(key, n)
	}
	return n
}

// maxKeyNodes keeps a key quick to make, which is done for each term of each condition.
const maxKeyNodes = 32

// keyOfNode returns what is the same only for nodes that give the same results. It reports false for one that is large,
// or has a loop. Whatever is found by the key must keep the node: see appendConstantKey.
func keyOfNode(n node) ([]byte, bool) {
	w := keyWriter{key: make([]byte, 0, 128)}
	w.write(n)
	return w.key, w.nodes <= maxKeyNodes
}

type keyWriter struct {
	key   []byte
	nodes int
}

func (w *keyWriter) write(n node) {
	w.nodes++
	if w.nodes > maxKeyNodes {
		return
	}
	switch n := n.(type) {
	case nil:
		w.note("none", "", 0)
	case constant:
		w.key = appendConstantKey(w.key, n.value)
	case *field:
		w.note("field", n.name(), bit(n.nullIsMissing))
	case slot:
		w.note("slot", "", int(n))
	case *nonNull:
		w.note("nonNull", "", 0, n.value)
	case *notFalse:
		w.note("notFalse", "", 0, n.value)
	case *converted:
		w.note("converted", fmt.Sprintf("%p", n.convert), 0, n.value)
	case *optionalValue:
		w.note("value", n.name, 0, n.optional)
	case *arithmetic:
		w.note("arithmetic", "", int(n.operator)<<1|bit(n.whole), n.left, n.right)
	case *comparison:
		w.note("comparison", "", int(n.relation), n.left, n.right)
	case *fallback:
		w.note("fallback", "", bit(n.unwrap), n.first, n.second)
	case *access:
		w.note("access", n.missing.name, int(n.mode)<<1|bit(n.nullIsMissing), n.operand, n.key)
	case *call:
		w.writeCall(n)
	case *patternCall:
		w.writeCall(&n.call)
	case *parseCall:
		w.writeCall(&n.call)
	default:
		w.nodes += maxKeyNodes
	}
}

func (w *keyWriter) writeCall(n *call) {
	w.note(n.function.name, n.function.binding.Operator, len(n.args), n.args...)
}

func (w *keyWriter) note(sort, name string, detail int, children ...node) {
	w.key = appendText(appendText(w.key, sort), name)
	w.key = binary.AppendVarint(w.key, int64(detail))
	for _, child := range children {
		w.write(child)
	}
}

func appendText(key []byte, text string) []byte {
	return append(binary.AppendUvarint(key, uint64(len(text))), text...)
}

func bit(flag bool) int {
	if flag {
		return 1
	}
	return 0
}

// appendConstantKey writes a list or a map as its address, which is its own for as long as the constant is kept.
func appendConstantKey(key []byte, v ref.Val) []byte {
	key = appendText(key, v.Type().TypeName())
	switch v := v.(type) {
	case types.String:
		return appendText(key, string(v))
	case types.Int:
		return append(strconv.AppendInt(key, int64(v), 10), ' ')
	}
	if isBrief(v) {
		return appendText(key, fmt.Sprint(v.Value()))
	}
	return fmt.Appendf(key, "%p ", v)
}
