package route_test

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
)

// headers gives every header with the name as a text, and as a number too if it is one. "?" is unreadable.
func headers(name string) *route.Field {
	return &route.Field{Name: name, Concurrent: true, Read: func(in route.Input, values *route.Values) {
		for _, h := range in.Message.Headers {
			if h.Name != name {
				continue
			}
			values.AddBytes(h.Value)
			if len(h.Value) == 1 && h.Value[0] == '?' {
				values.SetUnreadable()
			} else if n, ok := numberIn(h.Value); ok {
				values.AddNumber(n)
			}
		}
	}}
}

func numberIn(text []byte) (float64, bool) {
	if len(text) == 0 || text[0] > '9' && text[0] != 'I' {
		return 0, false
	}
	n, err := strconv.ParseFloat(string(text), 64)
	return n, err == nil
}

// A modelled is a route and the plainest statement of what it holds.
type modelled struct {
	route  route.Route
	holds  func(*producer.Message) bool
	serial bool
}

type generator struct {
	*rand.Rand
	shared []modelled
}

func (g *generator) number() float64 {
	if g.IntN(8) == 0 {
		return []float64{math.Inf(-1), math.Inf(1), math.Copysign(0, -1), math.MaxFloat64, 0.5}[g.IntN(5)]
	}
	return float64(g.IntN(12) - 3)
}

func (g *generator) text(longest int) string {
	var text strings.Builder
	for range g.IntN(longest + 1) {
		text.WriteString([]string{"a", "a", "a", "b", "b", "é", "c", "d", "\xff"}[g.IntN(9)])
	}
	return text.String()
}

func (g *generator) message() *producer.Message {
	var pairs []string
	for range g.IntN(7) {
		value := g.text([]int{2, 3, 12}[g.IntN(3)])
		if kind := g.IntN(30); kind == 0 {
			value = "?"
		} else if kind < 10 {
			value = fmt.Sprint(g.number())
		}
		pairs = append(pairs, names[g.IntN(len(names))], value)
	}
	return message(pairs...)
}

func (g *generator) term() modelled {
	name, texts := names[g.IntN(len(names))], make([]string, []int{0, 1, 1, 1, 1, 2, 3, 50}[g.IntN(8)])
	for i := range texts {
		texts[i] = g.text(4)
	}
	f := headers(name)
	f.Concurrent = g.IntN(100) > 0
	some := func(test func(value, text string) bool) func(string) bool {
		return func(value string) bool {
			return slices.ContainsFunc(texts, func(text string) bool { return test(value, text) })
		}
	}
	low, high, from, before := g.number(), g.number(), g.text(2), g.text(2)
	choices := []struct {
		route   route.Route
		accepts func(string) bool
	}{
		{f.Equals(texts...), func(value string) bool { return slices.Contains(texts, value) }},
		{f.Except(texts...), func(value string) bool { return !slices.Contains(texts, value) }},
		{f.HasPrefix(texts...), some(strings.HasPrefix)},
		{f.HasSuffix(texts...), some(strings.HasSuffix)},
		{f.Contains(texts...), some(strings.Contains)},
		{f.Exists(), func(string) bool { return true }},
		{f.TextRange(from, before), func(value string) bool { return value >= from && (before == "" || value < before) }},
		{f.Between(low, high), func(value string) bool {
			n, ok := numberIn([]byte(value))
			return ok && n >= low && n <= high
		}},
	}
	chosen := choices[g.IntN(len(choices))]
	return modelled{chosen.route, func(m *producer.Message) bool {
		return slices.ContainsFunc(m.Headers, func(h producer.Header) bool {
			return h.Name == name && (string(h.Value) == "?" || chosen.accepts(string(h.Value)))
		})
	}, !f.Concurrent}
}

func (g *generator) route(depth int) modelled {
	if len(g.shared) < 5 {
		g.shared = append(g.shared, g.term())
	}
	switch {
	case depth > 0 && g.IntN(4) > 0:
	case g.IntN(2) == 0: // Routes that share terms fill buckets, which then need lookups of their own.
		return g.shared[g.IntN(len(g.shared))]
	default:
		return g.term()
	}
	parts := make([]modelled, 1+g.IntN(3))
	routes, serial := make([]route.Route, len(parts)), false
	for i := range parts {
		parts[i] = g.route(depth - 1)
		routes[i], serial = parts[i].route, serial || parts[i].serial
	}
	build, decisive := route.All, g.IntN(3) == 0
	if decisive {
		build = route.Any
	}
	return modelled{build(routes...), func(m *producer.Message) bool {
		return decisive == slices.ContainsFunc(parts, func(part modelled) bool { return part.holds(m) == decisive })
	}, serial}
}

// A version is a table and the routes that it should have.
type version struct {
	table  *route.Table
	routes map[int]modelled
}

func (v version) changed(g *generator) version {
	next := version{routes: map[int]modelled{}}
	maps.Copy(next.routes, v.routes)
	sizes := []int{0, 1, 1, 1, 1, 2, 5, 30, 300}
	removed, added := make([]int, sizes[g.IntN(len(sizes))]), make([]route.Entry, sizes[g.IntN(len(sizes))])
	for i := range removed {
		removed[i] = g.IntN(600)
		delete(next.routes, removed[i])
	}
	for i := range added {
		id, r := g.IntN(600), g.route(g.IntN(3))
		added[i], next.routes[id] = route.Entry{ID: id, Route: r.route}, r
		if id%2 == 0 {
			added[i] = route.Entry{ID: id, Source: source{r.route}}
		}
	}
	next.table = v.table.With(added, removed)
	return next
}

type source struct{ route route.Route }

func (s source) Route() route.Route { return s.route }

func (v version) check(t *testing.T, matcher *route.Matcher, m *producer.Message) {
	t.Helper()
	var want []int
	concurrent := true
	for id, r := range v.routes {
		holds := r.holds(m)
		if holds {
			want = append(want, id)
		}
		if id%8 == 0 && r.route.Holds(route.Input{Message: m}) != holds {
			t.Fatalf("route %d, headers %q: Holds is not %t", id, m.Headers, holds)
		}
		concurrent = concurrent && !r.serial
	}
	got, err := matcher.Match(nil, v.table, route.Input{Message: m})
	slices.Sort(got)
	slices.Sort(want)
	if err != nil || !slices.Equal(got, want) {
		t.Fatalf("headers %q: got %v, %v; want %v", m.Headers, got, err, want)
	}
	if v.table.Concurrent() != concurrent {
		t.Fatalf("Concurrent is not %t", concurrent)
	}
}

// FuzzTableAgreesWithAModel changes a table at random. It goes back to earlier versions too, which must be as they
// were.
func FuzzTableAgreesWithAModel(f *testing.F) {
	for seed := range uint64(12) {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, seed uint64) {
		g := &generator{Rand: rand.New(rand.NewPCG(seed, 0))}
		versions := []version{{}}
		var matcher route.Matcher
		for range 30 {
			from := versions[len(versions)-1]
			if g.IntN(10) == 0 {
				from = versions[g.IntN(len(versions))]
			}
			versions = append(versions, from.changed(g))
			for range 4 {
				versions[len(versions)-1].check(t, &matcher, g.message())
			}
			versions[g.IntN(len(versions))].check(t, &matcher, g.message())
		}
	})
}

func tenants(count int) []route.Entry {
	tenant, entries := headers("tenant"), make([]route.Entry, count)
	for i := range entries {
		entries[i] = route.Entry{ID: i, Route: tenant.Equals(fmt.Sprint("t", i))}
	}
	return entries
}

func TestTheSelectorOfARemovedRouteIsNotCalled(t *testing.T) {
	broken := route.Selector{Name: "broken", Select: func(*producer.Message) (string, bool) { panic("called") }}
	with := new(route.Table).With(append(tenants(100), route.Entry{ID: 100, Route: route.Equals(broken, "x")}), nil)
	without := with.With(nil, []int{100})
	if with.Concurrent() || !without.Concurrent() || without.Selectors(100) != nil {
		t.Errorf("concurrent: %t, then %t; listed under %v", with.Concurrent(), without.Concurrent(), without.Selectors(100))
	}
	in := route.Input{Message: message("tenant", "t7")}
	var group sync.WaitGroup
	for range 2 {
		group.Go(func() {
			if got, err := new(route.Matcher).Match(nil, without, in); err != nil || !slices.Equal(got, []int{7}) {
				t.Errorf("got %v, %v", got, err)
			}
		})
	}
	group.Wait()
	got, err := new(route.Matcher).Match(nil, with.With(nil, []int{3}), in)
	if err == nil || len(got) != 100 || slices.Contains(got, 3) {
		t.Errorf("after a panic: got %v, %v", got, err)
	}
}

func TestSingleChangesLeaveFewLayersAndReadAFieldOnce(t *testing.T) {
	reads := 0
	tenant := headers("tenant")
	counted := &route.Field{Name: "counted", Read: func(in route.Input, values *route.Values) {
		reads++
		tenant.Read(in, values)
	}}
	var table *route.Table
	most := 0
	for i := range 1500 {
		table = table.With([]route.Entry{{ID: i, Route: counted.Equals(fmt.Sprint("t", i%700))}}, nil)
		most = max(most, table.Layers())
	}
	got, _ := new(route.Matcher).Match(nil, table, route.Input{Message: message("tenant", "t99")})
	slices.Sort(got)
	if !slices.Equal(got, []int{99, 799, 1499}) || reads != 1 || most < 2 || most > 3 {
		t.Errorf("got %v with %d reads; there were up to %d layers", got, reads, most)
	}
}

func TestTermsAreIntersectedWhereNoneIsSelective(t *testing.T) {
	tenant, amount := headers("tenant"), headers("amount")
	entries := make([]route.Entry, 2500)
	for i := range entries {
		low := float64(i / 50 * 10)
		entries[i] = route.Entry{ID: i, Route: route.All(tenant.Equals(fmt.Sprint("t", i%50)), amount.Between(low, low+9))}
	}
	table := new(route.Table).With(entries, nil)
	var matcher route.Matcher
	in := route.Input{Message: message("tenant", "t7", "amount", "35")}
	got, _ := matcher.Match(nil, table, in)
	if !slices.Equal(got, []int{157}) || table.MostCandidates() != 1 {
		t.Errorf("got %v, and a bucket has %d candidates", got, table.MostCandidates())
	}
	if allocations := testing.AllocsPerRun(10, func() { got, _ = matcher.Match(got[:0], table, in) }); allocations > 0 {
		t.Errorf("a match makes %v allocations", allocations)
	}
}

func BenchmarkAddingOneRoute(b *testing.B) {
	for _, beside := range []int{10, 100_000} {
		b.Run(fmt.Sprint("beside ", beside), func(b *testing.B) {
			entries := tenants(beside + 1)
			table := new(route.Table).With(entries[:beside], nil)
			for b.Loop() {
				table.With(entries[beside:], nil)
			}
		})
	}
}

// BenchmarkReplacingRoutesOneByOne includes the merges, and so needs some thousands of rounds.
func BenchmarkReplacingRoutesOneByOne(b *testing.B) {
	entries := tenants(100_000)
	table := new(route.Table).With(entries, nil)
	for i := 0; b.Loop(); i = (i + 1) % len(entries) {
		table = table.With(entries[i:i+1], nil)
	}
}

func BenchmarkMatchAfterSingleChanges(b *testing.B) {
	for _, changes := range []int{0, 5000} {
		b.Run(fmt.Sprint(changes), func(b *testing.B) {
			entries := tenants(100_000)
			table := new(route.Table).With(entries, nil)
			for i := range changes {
				table = table.With(entries[i:i+1], nil)
			}
			messages := make([]*producer.Message, 1024)
			for i := range messages {
				messages[i] = message("tenant", fmt.Sprint("t", i*197))
			}
			var matcher route.Matcher
			var ids []int
			for i := 0; b.Loop(); i++ {
				ids, _ = matcher.Match(ids[:0], table, route.Input{Message: messages[i%len(messages)]})
			}
		})
	}
}
