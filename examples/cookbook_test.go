// Package examples_test runs every recipe of the cookbook. README.md says what a recipe must have.
package examples_test

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	// The programs are built from this. Importing it keeps go test from reusing a result after it changes.
	_ "github.com/triggerd/triggerd/daemon"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m).Run()) }

func TestCookbook(t *testing.T) {
	recipes := findRecipes(t)
	programs := buildPrograms(t, recipes)
	index := read(t, "README.md")
	for _, r := range recipes {
		t.Run(r.name, func(t *testing.T) {
			t.Parallel()
			if !strings.Contains(index, "]("+r.name+"/README.md) |") {
				t.Error("the table in examples/README.md does not list the recipe")
			}
			if r.isModule {
				r.checkModule(t)
				return
			}
			if r.configuration != "" || !r.isProgram {
				t.Run("check and test", func(t *testing.T) { r.checkAndTest(t, programs) })
			}
			t.Run("README", func(t *testing.T) { r.followREADME(t, programs) })
		})
	}
	t.Run("the tutorial", func(t *testing.T) {
		t.Parallel()
		shell{dir: t.TempDir(), programs: programs}.follow(t, transcriptOf(t, read(t, "../docs/getting-started.md")))
	})
}

// A recipe is one folder of the cookbook.
type recipe struct {
	name string
	// configuration is the text of triggerd.yaml, or empty if there is none.
	configuration string
	// isProgram is set if the folder has a Go program, which then replaces triggerd.
	isProgram bool
	// isModule is set if the folder is a Go module of its own, which has its own tests.
	isModule bool
}

func findRecipes(t *testing.T) []recipe {
	t.Helper()
	entries, err := os.ReadDir(".")
	must(t, err)
	var recipes []recipe
	for _, entry := range entries {
		if !entry.IsDir() {
			continue
		}
		r := recipe{name: entry.Name(), isModule: exists(t, entry.Name(), "go.mod")}
		r.isProgram = !r.isModule && exists(t, r.name, "main.go")
		if exists(t, r.name, "triggerd.yaml") {
			r.configuration = read(t, r.name, "triggerd.yaml")
		}
		recipes = append(recipes, r)
	}
	return recipes
}

// buildPrograms builds triggerd and the recipes' own programs, and returns their folder.
func buildPrograms(t *testing.T, recipes []recipe) string {
	t.Helper()
	dir := t.TempDir()
	args := []string{"build", "-ldflags=-w", "-o", dir}
	// Building as this test was built reuses its compiled packages.
	info, _ := debug.ReadBuildInfo()
	if slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	args = append(args, "../cmd/triggerd")
	for _, r := range recipes {
		if r.isProgram {
			args = append(args, "./"+r.name)
		}
	}
	if output, err := exec.CommandContext(t.Context(), "go", args...).CombinedOutput(); err != nil {
		t.Fatalf("go %q: %v\n%s", args, err, output)
	}
	return dir
}

// checkModule makes sure that make test runs the module's tests, since go test ./... does not reach them.
func (r recipe) checkModule(t *testing.T) {
	t.Helper()
	if !exists(t, r.name, "README.md") || !exists(t, r.name, "main_test.go") {
		t.Error("a module must have a README.md and a main_test.go")
	}
	if !strings.Contains(read(t, "../Makefile"), " examples/"+r.name) {
		t.Error("OTHER_MODULES in the Makefile does not list the module")
	}
}

// copyFolder returns a copy of the recipe's folder, without what an earlier run by hand left there.
func (r recipe) copyFolder(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(r.name)))
	must(t, os.RemoveAll(filepath.Join(dir, "out")))
	return dir
}

func (r recipe) checkAndTest(t *testing.T, programs string) {
	t.Helper()
	var tests struct{ Cases map[string]map[string]any }
	must(t, yaml.Unmarshal([]byte(read(t, r.name, "triggerd.test.yaml")), &tests))
	for name, fields := range tests.Cases {
		if fields["events"] == nil && fields["dead_letters"] == nil {
			t.Errorf("the case %q expects nothing, so it cannot fail", name)
		}
	}
	program := "triggerd"
	if r.isProgram {
		program = r.name
	}
	sh := shell{dir: r.copyFolder(t), programs: programs, env: placeholders()}
	sh.follow(t, []step{
		{command: program + " check", output: []string{anyText}},
		{command: program + " test", output: []string{anyText, anyText + " passed, 0 failed"}},
	})
}

func (r recipe) followREADME(t *testing.T, programs string) {
	t.Helper()
	readme := read(t, r.name, "README.md")
	steps := transcriptOf(t, readme)
	var settings configuration
	must(t, yaml.Unmarshal([]byte(r.configuration), &settings))

	drains := slices.ContainsFunc(steps, func(s step) bool { return strings.Contains(s.command, " run --drain") })
	switch {
	case settings.readsLocalFiles() && !drains:
		t.Fatal("the recipe reads local files, so a console block of its README must show `run --drain`")
	case r.isProgram && len(steps) == 0:
		t.Fatal("the recipe is a program, so a console block of its README must run it")
	case len(steps) == 0:
		return
	}

	servers := startServers(t, r.configuration, settings)
	shell{dir: r.copyFolder(t), programs: programs, env: servers.env}.follow(t, steps)
	if len(servers.recordings) > 0 {
		wantLines(t, "the requests to the servers", servers.received(), blockLines(readme, "json"))
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return string(text)
}

func exists(t *testing.T, path ...string) bool {
	t.Helper()
	_, err := os.Stat(filepath.Join(path...))
	if errors.Is(err, fs.ErrNotExist) {
		return false
	}
	must(t, err)
	return true
}
