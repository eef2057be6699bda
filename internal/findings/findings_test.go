package findings

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/producer"
)

func TestAKeyHasOneFindingAndIsLoggedOnce(t *testing.T) {
	var log strings.Builder
	list := List{Logger: slog.New(slog.NewTextHandler(&log, nil))}
	list.Warn("row", "1 row is odd")
	list.Problem("row", "2 rows are stuck")
	list.Warn("clock", "the clock stepped")
	if got := list.Diagnose(); !slices.Equal(got.Problems, []string{"2 rows are stuck"}) ||
		!slices.Equal(got.Warnings, []string{"the clock stepped"}) {
		t.Errorf("the diagnosis is %+v", got)
	}
	if lines := strings.Count(log.String(), "level=WARN"); lines != 2 {
		t.Errorf("%d lines were logged:\n%s", lines, &log)
	}
	list.Clear("row")
	if got := list.Diagnose(); len(got.Problems) > 0 || len(got.Warnings) != 1 {
		t.Errorf("after Clear the diagnosis is %+v", got)
	}
}

func TestManyWarningsDoNotPushOutAProblem(t *testing.T) {
	var list List
	list.Problem("stuck", "stuck")
	for i := range 10 * maxFindings {
		list.Warn(fmt.Sprint(i), strings.Repeat("€", maxTextBytes))
	}
	got := list.Diagnose()
	if len(got.Problems) != 1 || len(got.Warnings) != maxFindings-1 {
		t.Fatalf("there are %d problems and %d warnings", len(got.Problems), len(got.Warnings))
	}
	if want := strings.Repeat("€", maxTextBytes/3); got.Warnings[0] != want {
		t.Errorf("a long warning was cut to %q", got.Warnings[0])
	}
}

type panicking struct{}

func (panicking) Diagnose() producer.Diagnosis { panic("oops") }

func TestAPanicInDiagnoseIsAProblem(t *testing.T) {
	if got := Of(panicking{}); len(got.Problems) != 1 || !strings.Contains(got.Problems[0], "oops") {
		t.Errorf("the diagnosis is %+v", got)
	}
}
