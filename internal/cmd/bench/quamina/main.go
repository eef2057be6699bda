//go:build unix

// Command quamina is Quamina's side of the benchmark's quamina rows; see matching.go there. It is a module of its own,
// so that triggerd does not require Quamina.
package main

import (
	"bytes"
	"errors"
	"fmt"
	"log"
	"math"
	"os"
	"runtime/debug"
	"slices"
	"syscall"
	"time"

	"quamina.net/go/quamina"
)

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	debug.SetGCPercent(400)
	rules, rulesErr := os.ReadFile("rules")
	text, bodiesErr := os.ReadFile("bodies")
	matcher, newErr := quamina.New()
	if err := errors.Join(rulesErr, bodiesErr, newErr); err != nil {
		return err
	}
	for id, rule := range bytes.Fields(rules) {
		if err := matcher.AddPattern(id, string(rule)); err != nil {
			return err
		}
	}
	bodies := slices.Collect(bytes.FieldsSeq(text))
	fastest, matches := math.Inf(1), 0
	for began := cpuTime(); cpuTime()-began < time.Second; {
		start, messages := cpuTime(), 0
		for ; cpuTime()-start < time.Second/20; messages += len(bodies) {
			matches = 0
			for _, body := range bodies {
				found, err := matcher.MatchesForEvent(body)
				if err != nil {
					return err
				}
				matches += len(found)
			}
		}
		fastest = min(fastest, float64(cpuTime()-start)/float64(messages))
	}
	_, err := fmt.Println(fastest, matches)
	return err
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // It fails only for a bad argument.
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
