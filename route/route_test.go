package route_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
)

func header(name string) route.Selector {
	return route.Selector{Name: name, Select: func(m *producer.Message) (string, bool) {
		value, ok := m.Header(name)
		return string(value), ok
	}}
}

func message(pairs ...string) *producer.Message {
	m := &producer.Message{}
	for pair := range slices.Chunk(pairs, 2) {
		m.Headers = append(m.Headers, producer.Header{Name: pair[0], Value: []byte(pair[1])})
	}
	return m
}

func match(t *testing.T, index *route.Index, m *producer.Message) []int {
	t.Helper()
	positions, err := index.Match(nil, m)
	if err != nil {
		t.Fatal(err)
	}
	slices.Sort(positions)
	return positions
}

var (
	names  = []string{"a", "b", "c"}
	values = []string{"", "x", "xy", "xyz", "y", route.RarePrefix, route.RarePrefix + "1"}
)

// randomRoute returns a route and the plainest statement of what it holds.
func randomRoute(r *rand.Rand, depth int) (route.Route, func(*producer.Message) bool) {
	switch kind := r.IntN(3 + 2*min(depth, 1)); kind {
	case 0:
		return route.Route{}, func(*producer.Message) bool { return true }
	case 1, 2:
		selector, wanted := header(names[r.IntN(len(names))]), make([]string, r.IntN(4))
		for i := range wanted {
			wanted[i] = values[r.IntN(len(values))]
		}
		build, test := route.Equals, func(a, b string) bool { return a == b }
		if kind == 2 {
			build, test = route.HasPrefix, strings.HasPrefix
		}
		return build(selector, wanted...), func(m *producer.Message) bool {
			value, ok := selector.Select(m)
			return ok && slices.ContainsFunc(wanted, func(w string) bool { return test(value, w) })
		}
	default:
		routes := make([]route.Route, r.IntN(4))
		tests := make([]func(*producer.Message) bool, len(routes))
		for i := range routes {
			routes[i], tests[i] = randomRoute(r, depth-1)
		}
		build, decisive := route.All, kind == 4
		if decisive {
			build = route.Any
		}
		return build(routes...), func(m *producer.Message) bool {
			return decisive == slices.ContainsFunc(tests, func(test func(*producer.Message) bool) bool {
				return test(m) == decisive
			})
		}
	}
}

func TestIndexAgreesWithDirectEvaluation(t *testing.T) {
	for seed := range uint64(300) {
		r := rand.New(rand.NewPCG(seed, 0))
		routes := make([]route.Route, r.IntN(40))
		tests := make([]func(*producer.Message) bool, len(routes))
		for i := range routes {
			routes[i], tests[i] = randomRoute(r, 3)
		}
		index := route.NewIndex(routes)
		for range 50 {
			var pairs []string
			for range r.IntN(5) {
				pairs = append(pairs, names[r.IntN(len(names))], values[r.IntN(len(values))])
			}
			var want []int
			for i, holds := range tests {
				if holds(message(pairs...)) {
					want = append(want, i)
				}
			}
			if got := match(t, index, message(pairs...)); !slices.Equal(got, want) {
				t.Fatalf("seed %d, message %q: got %v, want %v", seed, pairs, got, want)
			}
		}
	}
}

func TestARouteIsListedUnderTheTermsThatSeparateItBest(t *testing.T) {
	kind, tenant, user := header("type"), header("tenant"), header("user")
	common := route.Equals(kind, "order")
	for name, c := range map[string]struct {
		route func(own string) route.Route
		want  []string
	}{
		"a value of its own": {func(own string) route.Route {
			return route.All(common, route.Equals(tenant, own))
		}, []string{"tenant"}},
		"equality before a prefix": {func(own string) route.Route {
			return route.All(route.HasPrefix(tenant, own), route.Equals(user, own))
		}, []string{"user"}},
		"a prefix of its own beside the rare one": {func(own string) route.Route {
			return route.All(common, route.HasPrefix(tenant, own, route.RarePrefix))
		}, []string{"tenant"}},
		"not a list with a shared value": {func(own string) route.Route {
			return route.All(route.Equals(tenant, own, "all"), route.Equals(user, own[:1]))
		}, []string{"user"}},
		"every alternative": {func(own string) route.Route {
			return route.All(common, route.Any(route.Equals(tenant, own), route.All(common, route.Equals(user, own))))
		}, []string{"tenant", "user"}},
		"everything": {func(string) route.Route { return route.Any(common, route.All()) }, nil},
		"nothing":    {func(string) route.Route { return route.All(common, route.Any()) }, nil},
		"no values":  {func(string) route.Route { return route.All(common, route.Equals(user)) }, nil},
	} {
		routes := make([]route.Route, 100)
		for i := range routes {
			routes[i] = c.route(fmt.Sprintf("%02d", i))
		}
		if diff := cmp.Diff(c.want, route.NewIndex(routes).Selectors(42)); diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
	}
}

func TestASelectorRunsAtMostOncePerMessageAndOnlyIfNeeded(t *testing.T) {
	calls := map[string]int{}
	counted := func(name string) route.Selector {
		return route.Selector{Name: name, Select: func(m *producer.Message) (string, bool) {
			calls[name]++
			return header(name).Select(m)
		}}
	}
	var routes []route.Route
	for i := range 100 {
		routes = append(routes,
			route.All(route.Equals(counted("type"), "order"), route.Equals(counted("tenant"), fmt.Sprint(i/2))))
	}
	index := route.NewIndex(routes)
	if got := match(t, index, message("type", "order", "tenant", "3")); !slices.Equal(got, []int{6, 7}) {
		t.Errorf("got %v", got)
	}
	match(t, index, message("type", "order", "tenant", "nobody"))
	if diff := cmp.Diff(map[string]int{"tenant": 2, "type": 1}, calls); diff != "" {
		t.Error(diff)
	}
}

func TestAPanickingSelectorWakesEveryRoute(t *testing.T) {
	fragile := route.Selector{Name: "first", Select: func(m *producer.Message) (string, bool) {
		return m.Headers[0].Name, true
	}}
	index := route.NewIndex([]route.Route{{}, route.Equals(fragile, "a"), route.Equals(header("b"), "x")})
	got, err := index.Match([]int{99}, message())
	if err == nil || !slices.Equal(got, []int{99, 0, 1, 2}) {
		t.Errorf("got %v, %v", got, err)
	}
	if got := match(t, index, message("a", "")); !slices.Equal(got, []int{0, 1}) {
		t.Errorf("after the panic: got %v", got)
	}
}

func TestThousandsOfValuesAreAllFound(t *testing.T) {
	const wanted = 3000
	routes := make([]route.Route, wanted)
	for i := range routes {
		routes[i] = route.Equals(header("tenant"), fmt.Sprint("t", i))
	}
	index := route.NewIndex(routes)
	for i := range 2 * wanted {
		var want []int
		if i < wanted {
			want = []int{i}
		}
		if got := match(t, index, message("tenant", fmt.Sprint("t", i))); !slices.Equal(got, want) {
			t.Fatalf("tenant %d: got %v, want %v", i, got, want)
		}
	}
}
