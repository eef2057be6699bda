package decode_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

// The configuration's tests cover most of this package. These use it as another program would.

type server struct {
	Host  string        `key:"host,required"`
	Root  string        `key:"root,path"`
	Token string        `key:"token,secret"`
	Wait  time.Duration `key:"wait" default:"5s"`
}

type site struct {
	Server server `key:"server"`
}

var siteFile = decode.FileKind{Name: "site", Keys: "server", IfMissing: "; write one"}

func write(t *testing.T, path, text string) string {
	t.Helper()
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestAFileIsDecodedWithDefaultsVariablesAndOverrides(t *testing.T) {
	dir := t.TempDir()
	path := write(t, filepath.Join(dir, "site.yaml"), "server:\n  host: old\n  root: www\n  token: ${TOKEN}\n")
	d := decode.New(path, []string{"TOKEN=hunter2", "SITE_SERVER__HOST=new", "OTHER_SERVER__WAIT=1s"})
	root := d.ReadTree(path, siteFile)
	d.Override(root, decode.Overrides{Prefix: "SITE_", Settings: reflect.TypeFor[site]()})
	var got site
	d.Section(root, "", &got)

	want := server{Host: "new", Root: filepath.Join(dir, "www"), Token: "hunter2", Wait: 5 * time.Second}
	if err := d.Err(); err != nil || got.Server != want {
		t.Errorf("got %+v and %v, want %+v", got.Server, err, want)
	}
	if text := d.Redact("bad token hunter2"); text != "bad token ${TOKEN}" {
		t.Errorf("the redacted text is %q", text)
	}
	if written := string(root.AsWritten()); !strings.Contains(written, `"token":"${TOKEN}"`) {
		t.Errorf("as written it is %s", written)
	}
}

func TestALiteralDecoderExpandsNothing(t *testing.T) {
	d := decode.NewLiteral("request")
	var got site
	d.Section(d.ParseTree([]byte(`{"server": {"host": "${HOME}"}}`), siteFile), "", &got)
	if err := d.Err(); err != nil || got.Server.Host != "${HOME}" {
		t.Errorf("got %q and %v", got.Server.Host, err)
	}
}

func TestValuesFromASecondFileKeepItsNameAndItsFolder(t *testing.T) {
	dir := t.TempDir()
	main := write(t, filepath.Join(dir, "site.yaml"), "server:\n  hots: a\n")
	other := write(t, filepath.Join(dir, "more", "part.json"), "{\n\"root\": \"www\",\n\"wait\": \"soon\"}")
	d := decode.New(main, nil)
	root := d.ReadTree(main, siteFile)
	section := root.Find("server")
	section.Entries = append(section.Entries, d.ReadTree(other, siteFile).Entries...)
	d.ReadTree(filepath.Join(dir, "none.yaml"), siteFile)
	var got site
	d.Section(root, "", &got)

	if want := filepath.Join(dir, "more", "www"); got.Server.Root != want {
		t.Errorf("the path is %s, want %s", got.Server.Root, want)
	}
	want := `site.yaml:2: server: unknown key "hots"; did you mean "host"?
more/part.json:3: server.wait: "soon" is not a duration, such as 500ms, 30s, 5m, 12h or 7d
none.yaml: cannot read the site: no such file or directory; write one`
	if mistakes := strings.ReplaceAll(fmt.Sprint(d.Err()), dir+"/", ""); mistakes != want {
		t.Errorf("got:\n%s\nwant:\n%s", mistakes, want)
	}
}

func TestEqualSettingsHaveOneCanonicalForm(t *testing.T) {
	d := decode.New("site", []string{"HOST=a"})
	canonical := func(text string) string { return string(d.Canonical(d.ParseTree([]byte(text), siteFile))) }
	if a, b := canonical("{host: '${HOST}', wait: 1s}"), canonical("wait: 1s\nhost: a"); a != b {
		t.Errorf("%s differs from %s", a, b)
	}
}
