package overview

import (
	"fmt"
	"iter"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/report"
)

// statements are what nodes say, with the nodes that say each. The zero value has none.
type statements[T comparable] struct {
	order []T
	nodes map[T][]string
}

func (s *statements[T]) add(node string, statement T) {
	if s.nodes == nil {
		s.nodes = map[T][]string{}
	}
	if s.nodes[statement] == nil {
		s.order = append(s.order, statement)
	}
	s.nodes[statement] = append(s.nodes[statement], node)
}

// all yields each statement once, with its nodes, or with none if as many as there are all say it.
func (s *statements[T]) all(nodeCount int) iter.Seq2[T, []string] {
	return func(yield func(T, []string) bool) {
		for _, statement := range s.order {
			nodes := s.nodes[statement]
			if len(nodes) >= nodeCount {
				nodes = nil
			}
			if !yield(statement, nodes) {
				return
			}
		}
	}
}

func onNodes(nodes []string, text string) string {
	if len(nodes) == 0 {
		return text
	}
	return fmt.Sprintf("on %s: %s", strings.Join(nodes, ", "), text)
}

// NodeProblems lists the problems that the nodes have beside those of their streams, triggers and sinks.
func (c *Cluster) NodeProblems() []report.Problem {
	return c.collect(func(node *cluster.Node) []report.Problem { return node.Problems })
}

// NodeWarnings is NodeProblems for warnings.
func (c *Cluster) NodeWarnings() []report.Problem {
	return c.collect(func(node *cluster.Node) []report.Problem { return node.Warnings })
}

func (c *Cluster) collect(of func(*cluster.Node) []report.Problem) (list []report.Problem) {
	var said statements[report.Problem]
	for i := range c.Nodes {
		for _, problem := range of(&c.Nodes[i]) {
			said.add(c.Nodes[i].ID, problem)
		}
	}
	for problem, nodes := range said.all(len(c.Nodes)) {
		if problem.Subject != "cluster" { // its name is the node's
			problem.Message = onNodes(nodes, problem.Message)
		}
		list = append(list, problem)
	}
	return list
}

// SilentNodes lists as problems the nodes that have stopped renewing themselves, and have yet to lose their leases.
func (c *Cluster) SilentNodes() (problems []report.Problem) {
	for i := range c.Nodes {
		node := &c.Nodes[i]
		if !c.isSilent(node) {
			continue
		}
		message := fmt.Sprintf("it has been silent for %v, so it has frozen, died or lost the store",
			node.Silent.Round(time.Second))
		if work := unitsOf(&node.NodeReport); len(work) > 0 {
			message += "; other nodes take over " + listOf(work) + " when its lease ends"
		}
		problems = append(problems, report.Problem{Subject: "cluster", Name: node.ID, Message: message})
	}
	return problems
}

// listOf joins some of the items.
func listOf(items []string) string {
	const most = 10
	if len(items) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:most], ", "), len(items)-most)
	}
	return strings.Join(items, ", ")
}
