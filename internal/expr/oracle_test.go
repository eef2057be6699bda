package expr_test

import (
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"strings"
	"testing"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/ext"

	"github.com/triggerd/triggerd/internal/expr"
)

// grammar yields expressions on which we mean to agree with cel-go: no field is missing and no number types mix.
var grammar = map[rune][]string{
	'B': {
		"body.yes", "false", "(B && B)", "(B || B)", "!(B)", "(I < I)", "(I >= I)", "(I == I)", "(S != S)", "(S <= S)",
		"(I in L)", "(L == L)", "L.all(v, v > I)", "L.exists(v, v == I || B)", "L.exists_one(v, v < I)",
		"S.startsWith(S)", `S.matches("a.?")`, "(B ? B : B)", `(S in {"a": I, "ab": I})`, "has(body.o.n)",
		"L.exists(i, v, i == v)",
	},
	'I': {
		"int(body.n)", "0", "1", "-3", "9223372036854775807", "(I + I)", "(I - I)", "(I * I)", "(I / I)", "(I % I)",
		"-(I)", "size(L)", "size(S)", "(B ? I : I)", "L[?I].orValue(I)", "cel.bind(v, I, v + cel.bind(v, I, v) + v)",
		`{"a": I, "b": I}.b`,
	},
	'S': {"string(body.s)", `"a"`, `""`, "(S + S)", "string(I)", "S.upperAscii()", "S.replace(S, S)"},
	'L': {
		"[1, 2]", "body.xs.map(v, int(v))", "[I, I]", "(L + L)", "L.map(v, v * I)", "L.filter(v, v != I)",
		"L.map(v, L.map(w, w - v).size())", "L.sort()", "[?L[?I], 4]",
	},
}

func generate(r *rand.Rand, symbol rune, depth int) string {
	choices := grammar[symbol]
	if depth == 0 {
		choices = choices[:2]
	}
	var text strings.Builder
	previous := ' '
	for _, c := range choices[r.IntN(len(choices))] {
		if grammar[c] != nil && (previous < 'a' || previous > 'z') {
			text.WriteString(generate(r, c, r.IntN(depth)))
		} else {
			text.WriteRune(c)
		}
		previous = c
	}
	return text.String()
}

func TestWeAgreeWithTheStandardInterpreter(t *testing.T) {
	env, err := cel.NewEnv(cel.Variable("body", cel.DynType), cel.OptionalTypes(), ext.Bindings(), ext.Strings(),
		ext.Lists(), ext.TwoVarComprehensions())
	if err != nil {
		t.Fatal(err)
	}
	body := map[string]any{"yes": true, "n": 7, "s": "ab", "xs": []int{3, 0, 2}, "o": map[string]int{"n": 1}}
	text, _ := json.Marshal(body)
	compared := 0
	for seed := range uint64(1500) {
		source := generate(rand.New(rand.NewPCG(seed, 0)), rune("BI"[seed%2]), 6)
		tree, issues := env.Compile(source)
		if issues.Err() != nil {
			t.Fatal(issues.Err())
		}
		program, err := env.Program(tree)
		if err != nil {
			t.Fatal(err)
		}
		want, _, wantErr := program.Eval(map[string]any{"body": body})
		value, err := expr.CompileValue(source, nil)
		if err != nil && (strings.Contains(err.Error(), "by zero") || strings.Contains(err.Error(), "overflow")) {
			continue // found early, among constants
		} else if err != nil {
			t.Fatalf("%s: %v", source, err)
		}
		got, err := value.JSON(input(string(text)))
		if (err == nil) != (wantErr == nil) || err == nil && string(got) != fmt.Sprint(want) {
			t.Errorf("%s: got %s, %v; want %v", source, got, err, want)
		}
		compared++
	}
	if compared < 1000 {
		t.Errorf("only %d expressions were compared", compared)
	}
}

func TestNumbersAgreeWithExactArithmetic(t *testing.T) {
	var integers []*big.Int
	for _, power := range []uint{0, 2, 32, 53, 63, 64} {
		for _, offset := range []int64{-1, 0, 1} {
			n := new(big.Int).Add(new(big.Int).Lsh(big.NewInt(1), power), big.NewInt(offset))
			integers = append(integers, n, new(big.Int).Neg(n))
		}
	}
	fits := func(n *big.Int) bool { return n.IsInt64() || n.IsUint64() }
	operations := map[string]func(z, a, b *big.Int) *big.Int{"+": (*big.Int).Add, "-": (*big.Int).Sub, "*": (*big.Int).Mul}
	for _, a := range integers {
		for _, b := range integers {
			if !fits(a) || !fits(b) {
				continue
			}
			in := input(fmt.Sprintf(`{"a":%v,"b":%v.0}`, a, b))
			for symbol, operation := range operations {
				got, want := output(t, "body.a "+symbol+" body.b", in), operation(new(big.Int), a, b)
				if fits(want) && got != want.String() || !fits(want) && !strings.Contains(got, "overflow") {
					t.Errorf("%v %s %v: got %s", a, symbol, b, got)
				}
			}
			rounded, _ := b.Float64()
			for _, f := range []float64{rounded, math.Nextafter(rounded, math.Inf(1)), math.Nextafter(rounded, math.Inf(-1))} {
				order := new(big.Rat).SetInt(a).Cmp(new(big.Rat).SetFloat64(f))
				source := strings.ReplaceAll("[body.a < @, body.a == @, @ < body.a]", "@", fmt.Sprintf("%.17e", f))
				if got, want := output(t, source, in), fmt.Sprintf("[%v,%v,%v]", order < 0, order == 0, order > 0); got != want {
					t.Errorf("%s with %v: got %s, want %s", source, a, got, want)
				}
			}
		}
	}
}
