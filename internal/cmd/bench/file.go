package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"path/filepath"
)

// A fileDrain is the daemon reading a file. Every hundredth message must fire, since that is how its progress is seen.
type fileDrain struct {
	name       string // of the file, which is written once for all the runs that give this name
	bodies     iter.Seq[[]byte]
	messages   int
	conditions []string
	env        []string
}

func (d fileDrain) run(ctx context.Context, l *lab, dir string) (sample, error) {
	path := filepath.Join(l.dir, d.name+".jsonl")
	if _, err := os.Stat(path); err != nil {
		if err := writeLines(path, d.bodies); err != nil {
			return sample{}, err
		}
	}
	config := fmt.Appendf(nil, "streams:\n  orders: {file: {path: %q}}\ntriggers:\n", path)
	for k, condition := range d.conditions {
		config = fmt.Appendf(config, "  %s: {stream: orders, emit: body.id, when: %q}\n", triggerName(k), condition)
	}
	if err := os.WriteFile(filepath.Join(dir, "triggerd.yaml"), config, 0o600); err != nil {
		return sample{}, err
	}
	var stored lineCounter
	cmd := l.triggerdIn(ctx, dir, "run", "--drain", "--print")
	cmd.Env, cmd.Stdout = append(cmd.Env, d.env...), &stored
	s, err := observe(ctx, cmd, dir, d.messages, func(context.Context) (int, error) {
		return 100 * int(stored.lines.Load()), nil
	})
	if got := int(stored.lines.Load()); err == nil && got != d.messages/100 {
		err = fmt.Errorf("stored %d events, want %d", got, d.messages/100)
	}
	return s, err
}

func writeLines[Line string | []byte](path string, lines iter.Seq[Line]) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	out := bufio.NewWriter(file)
	for line := range lines {
		_, _ = fmt.Fprintf(out, "%s\n", line) // Flush returns the error.
	}
	return errors.Join(out.Flush(), file.Close())
}
