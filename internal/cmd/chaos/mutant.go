//go:build unix

package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// The mutant's writer confirms each group of changes before it stores them. The change exists only in an overlay, so
// the product has no such switch.
const (
	mutatedFile = "persist/commit.go"
	original    = "w.commit(ctx, g, g.members)\n"
	mutation    = `for _, m := range g.members {
			if m.seq != 0 {
				w.options.Confirm(m.seq)
			}
		}
		` + original
)

func buildMutant(ctx context.Context, dir string) (binary string, err error) {
	source, err := os.ReadFile(mutatedFile)
	if err != nil {
		return "", err
	}
	if bytes.Count(source, []byte(original)) != 1 {
		return "", fmt.Errorf("%s no longer has the line %q to mutate", mutatedFile, original)
	}
	mutated, overlay := filepath.Join(dir, "commit.go"), filepath.Join(dir, "overlay.json")
	replacements, err := json.Marshal(map[string]map[string]string{"Replace": {mutatedFile: mutated}})
	err = errors.Join(err, os.WriteFile(overlay, replacements, 0o600),
		os.WriteFile(mutated, bytes.Replace(source, []byte(original), []byte(mutation), 1), 0o600))
	if err != nil {
		return "", err
	}
	binary = filepath.Join(dir, "triggerd")
	build := exec.CommandContext(ctx, "go", "build", "-overlay", overlay, "-o", binary, "./cmd/triggerd")
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build the mutant: %w\n%s", err, output)
	}
	return binary, nil
}
