package config

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

// These bound all the files of a configuration together.
const (
	maxFiles       = 10_000
	maxTotalBytes  = 64 << 20
	maxTotalValues = 2_000_000
)

var (
	includedFile = decode.FileKind{Name: "included file", Keys: "streams and triggers", MayBeComments: true}
	includedType = reflect.TypeFor[includedSettings]()
	// joinedSections are those that an included file adds to.
	joinedSections = []string{"vars", "streams", "triggers", "sinks"}
)

// An includer joins the sections of included files to those of the main file.
type includer struct {
	decoder          *decode.Decoder
	root             *decode.Node
	defined          map[[2]string]decode.Place // by section and name
	seen             map[string]bool            // by real path
	values, patterns int
	// incomplete is set if a file could not be read. Its names would then be missed everywhere, so checking stops.
	incomplete, overLimit bool
}

// An inclusion is a file, by the path that messages give and by the one that tells it from others.
type inclusion struct{ path, real string }

// readFiles returns the main file with all that it includes. root is nil if the main file is unreadable, and complete
// is false if any file is.
func readFiles(d *decode.Decoder, path string) (root *decode.Node, complete bool) {
	root = d.ReadTree(path, configurationFile)
	if root == nil {
		return nil, false
	}
	override(d, root, "include")
	if root.Find("include") == nil {
		return root, true
	}
	main := inclusion{path, d.RealPath(path)}
	in := &includer{
		decoder: d, root: root, defined: map[[2]string]decode.Place{}, seen: map[string]bool{main.real: true},
		values: root.Size(),
	}
	for _, section := range joinedSections {
		if n := root.Find(section); n != nil {
			for _, e := range n.Entries {
				in.defined[[2]string{section, e.Key}] = e.Place
			}
		}
	}
	in.follow(root, []inclusion{main})
	return root, !in.incomplete
}

func (in *includer) fail(at decode.Place, format string, args ...any) {
	in.decoder.ReportValue(at, "include", format, args...)
	in.incomplete = true
}

// follow includes what a file names. chain leads from the main file to that one.
func (in *includer) follow(file *decode.Node, chain []inclusion) {
	list := file.Take("include")
	if list == nil || list.Kind == decode.Null {
		return
	}
	patterns := list.Items
	if list.Kind != decode.Sequence {
		patterns = []*decode.Node{list}
	}
	for _, n := range patterns {
		in.patterns++
		if in.patterns > maxFiles && !in.overLimit {
			in.fail(n.Place, "the configuration passes its limit of %d paths and patterns", maxFiles)
			in.overLimit = true
		}
		for _, next := range in.match(n, chain[len(chain)-1]) {
			if !in.overLimit && !in.decoder.HasTooManyMistakes() {
				in.include(n.Place, append(slices.Clip(chain), next))
			}
		}
	}
}

// match returns the files that one item of an include names. A wildcard passes over the file that it is written in, and
// over the test cases beside it.
func (in *includer) match(n *decode.Node, from inclusion) (files []inclusion) {
	pattern, ok := in.decoder.PublicText(n, "include")
	if !ok || in.overLimit {
		in.incomplete = true
		return nil
	}
	if strings.TrimSpace(pattern) == "" {
		in.fail(n.Place, "an item is empty; want a path, or a pattern such as teams/*.yaml")
		return nil
	}
	paths, err := in.decoder.Match(n.Place, pattern)
	for _, path := range paths {
		file := inclusion{path, in.decoder.RealPath(path)}
		isTest := strings.HasSuffix(strings.TrimSuffix(path, filepath.Ext(path)), ".test")
		if !decode.IsPattern(pattern) || file.real != from.real && !isTest {
			files = append(files, file)
		}
	}
	switch {
	case err != nil:
		in.fail(n.Place, "%q: %v", pattern, err)
	case len(files) > 0:
	case strings.Contains(pattern, "{"):
		in.fail(n.Place, "%q matches no file; braces are not expanded here, so list each pattern", pattern)
	default:
		in.fail(n.Place, "%q matches no file to include from %s", pattern, in.decoder.Absolute(n.Place, "."))
	}
	return files
}

// include reads the last file of a chain, unless it has been read by another way.
func (in *includer) include(at decode.Place, chain []inclusion) {
	d, file := in.decoder, chain[len(chain)-1]
	if start := slices.IndexFunc(chain, func(f inclusion) bool { return f.real == file.real }); start < len(chain)-1 {
		var paths []string
		for _, f := range chain[start:] {
			paths = append(paths, f.path)
		}
		d.Report(at, "include", "the files form a loop: %s", strings.Join(paths, " → "))
		return
	}
	if in.seen[file.real] {
		return
	}
	in.seen[file.real] = true
	switch info, err := os.Stat(file.path); {
	case d.Reuses():
	case errors.Is(err, fs.ErrNotExist):
		in.fail(at, "there is no file %s", file.path)
		return
	case err == nil && !info.Mode().IsRegular():
		in.fail(at, "%s is not a file; for a folder, write a pattern such as teams/*.yaml", file.path)
		return
	}
	tree := d.ReadTree(file.path, includedFile)
	if tree == nil {
		in.incomplete = true
		return
	}
	in.values += tree.Size()
	if len(in.seen) > maxFiles || d.BytesRead() > maxTotalBytes || in.values > maxTotalValues {
		in.fail(at, "with %s, the configuration passes its limit of %d files, %d MiB or %d values",
			file.path, maxFiles, maxTotalBytes>>20, maxTotalValues)
		in.overLimit = true
		return
	}
	in.join(tree)
	in.follow(tree, chain)
	in.checkRest(tree)
}

// join moves a file's sections into the main file's.
func (in *includer) join(file *decode.Node) {
	for _, section := range joinedSections {
		from := file.Take(section)
		if from == nil || !in.decoder.WantMapping(from, section) {
			continue
		}
		into := in.root.Find(section)
		if into == nil {
			into = &decode.Node{Place: from.Place}
			in.root.Entries = append(in.root.Entries, decode.Entry{Place: from.Place, Key: section, Value: into})
		}
		if into.Kind == decode.Null {
			into.Kind = decode.Mapping
		}
		for _, e := range from.Entries {
			if first, repeated := in.defined[[2]string{section, e.Key}]; repeated {
				in.decoder.Report(e.Place, section, "%q is defined twice; the first is at %s", e.Key, placeText(first))
				continue
			}
			in.defined[[2]string{section, e.Key}] = e.Place
			into.Entries = append(into.Entries, e)
		}
	}
}

// checkRest reports the keys that are left in an included file.
func (in *includer) checkRest(file *decode.Node) {
	for _, e := range slices.Clone(file.Entries) {
		if decode.NearestKey(fileType, e.Key) == e.Key {
			in.decoder.Report(e.Place, e.Key, "only the main file may set this")
			file.Take(e.Key)
		}
	}
	in.decoder.Section(file, "", new(includedSettings))
}
