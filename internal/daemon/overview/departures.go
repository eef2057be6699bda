package overview

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/report"
)

// warnPeriod is how long a departure stays among the warnings.
const warnPeriod = time.Hour

// unitsOf lists what a node runs, in order.
func unitsOf(node *cluster.NodeReport) []string {
	units := slices.Clone(node.Leases)
	for i := range node.Streams {
		units = append(units, report.StreamUnit(node.Streams[i].Name))
	}
	for i := range node.Sinks {
		units = append(units, report.SinkUnit(node.Sinks[i].Name))
	}
	slices.Sort(units)
	return slices.Compact(units)
}

// Departed lists the nodes that ended without leaving the cluster, each with the nodes that now do its work.
func (c *Cluster) Departed() []report.Departure {
	departed := make([]report.Departure, len(c.Departures))
	if len(departed) == 0 {
		return departed
	}
	runBy := map[string][]string{}
	for i := range c.Nodes {
		for _, unit := range unitsOf(&c.Nodes[i].NodeReport) {
			runBy[unit] = append(runBy[unit], c.Nodes[i].ID)
		}
	}
	for i := range c.Departures {
		d := &c.Departures[i]
		departed[i] = report.Departure{ID: d.ID, Address: d.Address, LastHeard: d.Heard, Cause: d.Cause,
			Work: []report.Work{}}
		for _, unit := range unitsOf(&d.NodeReport) {
			departed[i].Work = append(departed[i].Work, report.Work{Name: unit, Nodes: append([]string{}, runBy[unit]...)})
		}
	}
	return departed
}

var causes = map[string]string{"died": "it died", "froze": "it froze", "silent": "it died, froze or lost the store"}

// DepartureFindings words the result of Departed. A departure is a problem while some of its work waits for a node,
// and otherwise a warning for a time.
func (c *Cluster) DepartureFindings(departed []report.Departure) (problems, warnings []report.Problem) {
	for _, d := range departed {
		if c.Now.Sub(d.LastHeard) >= warnPeriod {
			continue
		}
		var moved, waiting []string
		for _, work := range d.Work {
			if len(work.Nodes) > 0 {
				moved = append(moved, work.Name+" to "+strings.Join(work.Nodes, " and "))
			} else if c.isWanted(work.Name) {
				waiting = append(waiting, work.Name)
			}
		}
		finding := report.Problem{Subject: "cluster", Name: d.ID, Message: fmt.Sprintf("%s, and was last heard at %s",
			cmp.Or(causes[d.Cause], "it ended"), d.LastHeard.Format(time.RFC3339))}
		if len(moved) > 0 {
			finding.Message += "; its work has moved: " + listOf(moved)
		}
		if len(waiting) == 0 {
			warnings = append(warnings, finding)
			continue
		}
		finding.Message += "; no node has taken over " + listOf(waiting)
		problems = append(problems, finding)
	}
	return problems, warnings
}

func (c *Cluster) isWanted(lease string) bool {
	return slices.ContainsFunc(c.Nodes, func(node cluster.Node) bool { return slices.Contains(node.Wants, lease) })
}
