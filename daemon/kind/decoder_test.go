package kind_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
	"github.com/triggerd/triggerd/producer"
)

// appending is a decoder that adds its text to each body.
type appending struct {
	Text string `key:"text,required"`
}

func (s *appending) Decoder(env kind.DecoderEnvironment) (codec.Decoder, error) {
	switch s.Text {
	case "panic":
		panic("unfinished")
	case "nothing":
		return nil, nil
	case "wrong":
		return nil, kind.At("text", errors.New("is wrong"))
	}
	log := env.Logger.With("text", s.Text)
	return codec.Func(func(_ context.Context, m *producer.Message, _ codec.Limits) (codec.Decoded, error) {
		log.Info("decoding")
		return codec.Decoded{Body: fmt.Appendf(nil, "%s %s", m.Body, s.Text)}, nil
	}), nil
}

type unwrapping struct{ appending }

func (*unwrapping) Unwraps() {}

func withDecoders(t *testing.T, streams string) (path string, options config.Options) {
	t.Helper()
	last := func() kind.DecoderSettings { return new(appending) }
	early := func() kind.DecoderSettings { return new(unwrapping) }
	options, err := kinds.Options(store, source[int]("own"), kind.Decoder("last", "", last),
		kind.Decoder("other", "", last), kind.Decoder("a", "", early), kind.Decoder("b", "", early))
	options.Stores = nil
	path = filepath.Join(t.TempDir(), "t.yaml")
	if err := errors.Join(err, os.WriteFile(path, []byte("streams:\n"+streams), 0o600)); err != nil {
		t.Fatal(err)
	}
	return path, options
}

func TestUnwrappersRunFirstInTheOrderOfTheirKeys(t *testing.T) {
	c, err := config.Load(withDecoders(t, "  s: {last: {text: z}, b: {text: x}, own: {}, a: {text: y}}"))
	if err != nil {
		t.Fatal(err)
	}
	var log bytes.Buffer
	c.Streams[0].LogDecodingTo(slog.New(slog.NewTextHandler(&log, nil)))
	got, err := c.Streams[0].Unopened().Decoder.Decode(t.Context(), &producer.Message{Body: []byte("w")}, codec.Limits{})
	if err != nil || string(got.Body) != "w x y z" || !strings.Contains(log.String(), "msg=decoding text=z") {
		t.Errorf("got %q and %v, with the log %q", got.Body, err, &log)
	}
}

func TestADecodersMistakesAreReportedAtTheirKeys(t *testing.T) {
	for keys, want := range map[string]string{
		"last: {text: wrong}":                 "t.yaml:2: streams.s.last.text: is wrong",
		"last: {text: panic}":                 "streams.s.last: panic: unfinished",
		"last: {text: nothing}":               "neither a decoder nor an error",
		"last: ":                              "streams.s.last: is empty",
		"lats: {text: z}":                     `did you mean "last"?`,
		"last: {text: z}, other: {text: z}":   "has both last and other",
		"last: {text: z}, format: text":       "last gives JSON, so the format cannot be text",
		`a: {text: "${UNSET}"}, format: text`: "UNSET",
	} {
		_, err := config.Load(withDecoders(t, "  s: {own: {}, "+keys+"}"))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%s: got %v, want only %s", keys, err, want)
		}
	}
	_, err := kinds.Options(store, source[int]("own"),
		kind.Decoder("own", "", func() kind.DecoderSettings { return new(appending) }))
	if err == nil || !strings.Contains(err.Error(), `the decoder kind "own": another kind has that name`) {
		t.Errorf("with a source's name: %v", err)
	}
}

func TestLoadingTriggersNeedsADecodersVariablesOnlyToDecode(t *testing.T) {
	path, options := withDecoders(t, `  s: {own: {}, last: {text: "${TEXT}"}}`)
	decode := func() (string, error) {
		c, err := config.LoadTriggers(path, options)
		if err != nil {
			t.Fatal(err)
		}
		got, err := c.Streams[0].Decoder.Decode(t.Context(), &producer.Message{Body: []byte("w")}, codec.Limits{})
		return string(got.Body), err
	}
	if _, err := decode(); !errors.Is(err, codec.ErrUnavailable) || !strings.Contains(err.Error(), "TEXT") {
		t.Errorf("without the variable: %v", err)
	}
	options.Environ = []string{"TEXT=z"}
	if got, err := decode(); got != "w z" || err != nil {
		t.Errorf("with the variable: %q and %v", got, err)
	}
}
