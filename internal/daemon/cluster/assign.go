package cluster

import (
	"maps"
	"slices"
)

// Assign says which node should hold each lease that any wants. A lease stays where it is unless another node that
// wants it has at least two fewer. Every node gets the same answer from the same view.
func (v View) Assign() map[string]string {
	candidates := map[string][]string{}
	for _, node := range v.Nodes {
		for _, lease := range node.Wants {
			candidates[lease] = append(candidates[lease], node.ID)
		}
	}
	leases := slices.Sorted(maps.Keys(candidates))
	assigned, load := map[string]string{}, map[string]int{}
	give := func(lease, node string) {
		load[assigned[lease]]--
		assigned[lease] = node
		load[node]++
	}
	lightest := func(lease string) string {
		return slices.MinFunc(candidates[lease], func(a, b string) int { return load[a] - load[b] })
	}

	for _, lease := range leases {
		if owner := v.Owners[lease]; slices.Contains(candidates[lease], owner) {
			give(lease, owner)
		}
	}
	for _, lease := range leases {
		if assigned[lease] == "" {
			give(lease, lightest(lease))
		}
	}
	excess := func(lease string) int { return load[assigned[lease]] - load[lightest(lease)] }
	for len(leases) > 0 {
		lease := slices.MaxFunc(leases, func(a, b string) int { return excess(a) - excess(b) })
		if excess(lease) < 2 {
			break
		}
		give(lease, lightest(lease))
	}
	return assigned
}
