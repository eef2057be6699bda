package cli

import (
	"bytes"
	"encoding/json"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kindtest"
)

const repository = "../../.."

var fence = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")

func readText(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func writeText(t *testing.T, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(text), 0o700); err != nil { //nolint:gosec // one is a task's program
		t.Fatal(err)
	}
	return path
}

// pages returns the README, the manual and the cookbook.
func pages(t *testing.T) []string {
	t.Helper()
	paths := []string{repository + "/README.md"}
	for _, root := range []string{"/docs", "/examples"} {
		err := filepath.WalkDir(repository+root, func(path string, _ fs.DirEntry, err error) error {
			if filepath.Ext(path) == ".md" {
				paths = append(paths, path)
			}
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	return paths
}

func TestEverySnippetInTheDocsWorks(t *testing.T) {
	checks := map[string]func(*testing.T, string){
		"yaml": checkYAML, "json": checkJSON, "go": checkGo, "sh": checkShell,
		"sql":     nil, // the tests of the adapter that it is for run it
		"console": nil, // the cookbook's test runs it
		"text":    nil,
	}
	for _, page := range pages(t) {
		text := readText(t, page)
		blocks := fence.FindAllStringSubmatchIndex(text, -1)
		if marks := strings.Count(text, "```"); marks != 2*len(blocks) {
			t.Errorf("%s has a snippet that is indented or not closed, and so cannot be checked", page)
		}
		for _, at := range blocks {
			line := 1 + strings.Count(text[:at[0]], "\n")
			t.Run(strings.TrimPrefix(page, repository+"/")+":"+strconv.Itoa(line), func(t *testing.T) {
				switch check, known := checks[text[at[2]:at[3]]]; {
				case !known:
					t.Error("the snippet's language has no check")
				case check != nil:
					check(t, text[at[4]:at[5]])
				}
			})
		}
	}
}

func checkJSON(t *testing.T, snippet string) {
	t.Helper()
	for values := json.NewDecoder(strings.NewReader(snippet)); values.More(); {
		if err := values.Decode(new(json.RawMessage)); err != nil {
			t.Fatal(err)
		}
	}
}

// checkGo wants the lines to stand in an example, which the compiler checks.
func checkGo(t *testing.T, snippet string) {
	t.Helper()
	squeeze := func(code string) string { return strings.Join(strings.Fields(code), " ") }
	for _, pattern := range []string{"/*/example_test.go", "/*/*/example_test.go", "/examples/*/*.go"} {
		examples, _ := filepath.Glob(repository + pattern) // the patterns are well-formed
		for _, example := range examples {
			if strings.Contains(squeeze(readText(t, example)), squeeze(snippet)) {
				return
			}
		}
	}
	t.Error("no example has this code")
}

// checkYAML runs a test file, and checks anything else as a configuration, with what it leaves out filled in.
func checkYAML(t *testing.T, snippet string) {
	t.Helper()
	dir := t.TempDir()
	var args []string
	if strings.HasPrefix(snippet, "cases:") {
		const recipe = repository + "/examples/alert-on-silence/triggerd.yaml"
		args = []string{"test", "-c", recipe, writeText(t, dir, "cases.yaml", snippet)}
	} else {
		args = []string{"check", "-c", writeText(t, dir, "triggerd.yaml", wholeConfiguration(snippet))}
	}
	writeText(t, dir, "report.sh", "#!/bin/sh\n")
	if err := os.Mkdir(filepath.Join(dir, "tls"), 0o700); err != nil {
		t.Fatal(err)
	}
	daemontest.WriteCertificate(t, filepath.Join(dir, "tls"), "triggerd.example.com")

	var out bytes.Buffer
	loading := config.Options{Kinds: kindtest.BuiltIn().Kinds, SinkKinds: kindtest.BuiltIn().SinkKinds, Environ: []string{
		"KAFKA_PASSWORD=password", "PASSWORD=password", "TOKEN=token", "TRIGGERD_TOKEN=" + strings.Repeat("0f", 32),
		"APP_DATABASE=postgres://triggerd@127.0.0.1/app",
		"SERVICEBUS=Endpoint=sb://127.0.0.1;SharedAccessKeyName=name;SharedAccessKey=key",
	}}
	loading.TriggerKinds, loading.DecoderKinds = kindtest.BuiltIn().TriggerKinds, kindtest.BuiltIn().DecoderKinds
	if code := execute(t.Context(), args, loading, &out, &out); code != exitSuccess {
		t.Errorf("exit code %d:\n%s", code, &out)
	}
}

func wholeConfiguration(snippet string) string {
	has := func(section string) bool { return strings.Contains("\n"+snippet, "\n"+section+":") }
	switch {
	case has("schedule"):
		snippet = "triggers:\n  shown:\n    " + snippet
	case !slices.ContainsFunc([]string{"streams", "triggers", "sinks", "http", "store", "metrics"}, has):
		snippet = "triggers:\n  shown:\n    stream: orders\n    " + snippet
	}
	if !has("streams") {
		snippet += "streams:\n  orders: {file: {path: orders.jsonl}}\n"
	}
	if has("sinks") && !strings.Contains(snippet, "\n  ops:") {
		snippet = strings.Replace(snippet, "sinks:\n", "sinks:\n  ops: {file: {path: ops.jsonl}}\n", 1)
	}
	return snippet
}

// checkShell finds the calls of triggerd and of make, and checks their commands, flags and targets without running
// them.
func checkShell(t *testing.T, snippet string) {
	t.Helper()
	word := regexp.MustCompile(`'[^']*'|"[^"]*"|\S+`)
	for line := range strings.Lines(snippet) {
		words := word.FindAllString(line, -1)
		if end := slices.IndexFunc(words, func(w string) bool { return strings.ContainsAny(w[:1], "#>|&") }); end >= 0 {
			words = words[:end]
		}
		switch {
		case len(words) < 2:
		case words[0] == "make":
			if !strings.Contains(readText(t, repository, "Makefile"), "\n"+words[1]+":") {
				t.Errorf("there is no target for %s", line)
			}
		case words[0] == "triggerd":
			if err := checkCall(words[1:]); err != nil {
				t.Errorf("%v: %s", err, line)
			}
		}
	}
}

func checkCall(args []string) error {
	root := (&app{console: newConsole(io.Discard, io.Discard)}).rootCommand()
	root.InitDefaultCompletionCmd()
	command, args, err := root.Find(args)
	if err != nil {
		return err
	}
	if err := command.ParseFlags(args); err != nil {
		return err
	}
	if command.HasSubCommands() {
		return command.RunE(command, command.Flags().Args()) // which says what is missing or unknown
	}
	return command.ValidateArgs(command.Flags().Args())
}

func TestEveryLinkInTheDocsLeadsSomewhere(t *testing.T) {
	link, heading := regexp.MustCompile(`\]\(([^)#]*)#?([^)]*)\)`), regexp.MustCompile(`(?m)^#+ (.*)`)
	punctuation := regexp.MustCompile(`[^\w -]`)
	linked := map[string]bool{repository + "/README.md": true}
	for _, page := range pages(t) {
		for _, parts := range link.FindAllStringSubmatch(fence.ReplaceAllString(readText(t, page), ""), -1) {
			if strings.Contains(parts[1], "://") {
				continue
			}
			target := page
			if parts[1] != "" {
				target = filepath.Join(filepath.Dir(page), parts[1])
				linked[target] = true
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if parts[2] != "" && !slices.ContainsFunc(heading.FindAllStringSubmatch(readText(t, target), -1),
				func(h []string) bool {
					return strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(h[1]), ""), " ", "-") == parts[2]
				}) {
				t.Errorf("%s: %s has no heading for #%s", page, target, parts[2])
			}
		}
	}
	for _, page := range pages(t) {
		if !linked[page] {
			t.Errorf("nothing links to %s", page)
		}
	}
}

// A page names a function by a link to its file, followed by the name.
func TestEveryFunctionThatTheDocsPointToIsInItsFile(t *testing.T) {
	pointer := regexp.MustCompile("\\]\\(([^)]+\\.go)\\)\\s`(\\w+)`")
	checked := 0
	for _, page := range pages(t) {
		for _, parts := range pointer.FindAllStringSubmatch(readText(t, page), -1) {
			declaration := regexp.MustCompile(`(?m)^func (\([^)]*\) )?` + parts[2] + `\(`)
			if !declaration.MatchString(readText(t, filepath.Dir(page), parts[1])) {
				t.Errorf("%s: %s has no function %s", page, parts[1], parts[2])
			}
			checked++
		}
	}
	if checked == 0 {
		t.Error("no page points to a function")
	}
}

func TestEveryGoNameInTheDocsIsExported(t *testing.T) {
	const packages = "broker|daemon|handler|metrics|persist|producer|route|sink|subscriber|triggers"
	name := regexp.MustCompile("`(" + packages + `)\.([A-Z][a-z][\w.]*)`)
	record := strings.NewReplacer("(*", "", ").", ".", ": type ", ": ", ": const ", ": ").
		Replace(readText(t, repository, "testdata/api/go.txt"))
	for _, page := range pages(t) {
		for _, parts := range name.FindAllStringSubmatch(readText(t, page), -1) {
			owner, member, _ := strings.Cut(parts[2], ".")
			line := regexp.MustCompile(parts[1] + ": (" + parts[2] + " |" + owner + " interface .* " + member + `\()`)
			if !line.MatchString(record) {
				t.Errorf("%s: there is no %s.%s", page, parts[1], parts[2])
			}
		}
	}
}

// A table of settings follows a line that starts "Under `section`", or "At the top level". Sources and sinks share
// one table for tls, one for sasl and one for AWS credentials.
func TestTheDocsHaveEverySettingOnceWithItsDefault(t *testing.T) {
	row := regexp.MustCompile("^\\| `([a-z_.]+)` \\| (?:`([^`]*)`|(required))?")
	under := regexp.MustCompile("^(?:At the top level|Under `([^`]+)`)")
	documented := map[string]string{}
	for _, page := range pages(t) {
		section, inSection := "", false
		for line := range strings.Lines(readText(t, page)) {
			start, cells := under.FindStringSubmatch(line), row.FindStringSubmatch(line)
			switch {
			case start != nil:
				section, inSection = start[1], true
			case strings.HasPrefix(line, "#"):
				inSection = false
			case cells != nil && inSection:
				path := strings.TrimPrefix(section+"."+cells[1], ".")
				if _, repeated := documented[path]; repeated {
					t.Errorf("%s lists %s a second time", page, path)
				}
				documented[path] = cells[2] + cells[3]
			}
		}
	}

	shared := regexp.MustCompile(`^(?:streams|sinks)\..*\.(tls\.\w+|sasl\.[\w.]+)$`)
	aws := regexp.MustCompile(`^.*\.(?:sqs|aws)\.` +
		`(region|access_key_id|secret_access_key|session_token|profile|role_arn|external_id|sts_endpoint)$`)
	// The registry's oauth has the keys of Kafka's, and shares its table.
	registryOAuth := strings.NewReplacer("schema_registry.oauth.", "kafka.sasl.oauth.")
	declared := map[string]string{}
	for _, key := range config.Keys(builtIn()) {
		key.Path = registryOAuth.Replace(key.Path)
		path, value := shared.ReplaceAllString(aws.ReplaceAllString(key.Path, "aws.$1"), "$1"), key.Default
		if key.Required {
			value = "required"
		}
		if earlier, isShared := declared[path]; isShared && earlier != value {
			t.Errorf("the default of %s differs from that of others in the shared table", key.Path)
		}
		declared[path] = value
		if key.Description == "" {
			t.Errorf("%s has no doc tag", key.Path)
		}
	}
	if diff := cmp.Diff(declared, documented); diff != "" {
		t.Errorf("(-declared +documented):\n%s", diff)
	}
}
