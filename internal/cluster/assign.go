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
	for moved := true; moved; {
		moved = false
		for _, lease := range leases {
			if to := lightest(lease); load[assigned[lease]]-load[to] >= 2 {
				give(lease, to)
				moved = true
			}
		}
	}
	return assigned
}
