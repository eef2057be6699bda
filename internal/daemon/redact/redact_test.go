package redact

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"testing"
)

var hide = Func(strings.NewReplacer("hunter2", "(hidden)").Replace)

func TestAnErrorIsReplacedOnlyIfItHoldsASecret(t *testing.T) {
	if err := hide.Error(fmt.Errorf("read: %w", io.EOF)); !errors.Is(err, io.EOF) {
		t.Errorf("an error with no secret became %v", err)
	}
	if err := hide.Error(errors.New("bad password hunter2")); err.Error() != "bad password (hidden)" {
		t.Errorf("got %v", err)
	}
	if hide.Error(nil) != nil || hide.ErrorText(nil) != "" {
		t.Error("nil did not stay nil")
	}
}

func TestTheLogHidesSecretsWhereAnotherProgramIsQuoted(t *testing.T) {
	var out strings.Builder
	log := hide.Logger(slog.New(slog.NewTextHandler(&out, nil)))
	log.Debug("below the level")
	log.Info("using hunter2", "cause", errors.New("hunter2"), slog.Group("task", "stderr", "hunter2"), "stream", "hunter2")
	const want = `msg="using (hidden)" cause=(hidden) task.stderr=(hidden) stream=hunter2` + "\n"
	if got := out.String(); !strings.HasSuffix(got, want) || strings.Count(got, "\n") != 1 {
		t.Errorf("got %s", got)
	}
}
