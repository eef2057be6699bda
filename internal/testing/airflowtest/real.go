package airflowtest

import (
	"context"
	"crypto/rand"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/testserver"
)

//go:embed dags/dags.py
var dagsFile []byte

// slots is how many tests can have a [Slot] at once.
const slots = 4

// A Real is Apache Airflow on PostgreSQL, with the DAGs of dags/dags.py. It has the emulator's user and prefix.
type Real struct {
	// Addr is the API server's host:port.
	Addr string
	// DB is connected to Airflow's own database.
	DB *pgxpool.Pool

	home      string
	env       []string
	postgres  *pgtest.Server
	processes []*testserver.Process
	free      chan int // the numbers of the slots that are not in use
}

// shared is the test binary's Airflow, started on first use, since that takes most of a minute.
var shared struct {
	once sync.Once
	real *Real
	err  error
}

// Shared returns the test binary's Airflow. It skips the test outside `make test-real`. TestMain must call [Cleanup].
func Shared(tb testing.TB) *Real {
	tb.Helper()
	testserver.RequireReal(tb)
	testserver.Require(tb, program(), testserver.InstallHint)
	testserver.Require(tb, pgtest.Program("initdb"), pgtest.InstallHint)
	shared.once.Do(func() {
		shared.real = &Real{free: make(chan int, slots)}
		shared.err = shared.real.start()
	})
	if shared.err != nil {
		tb.Fatal(shared.err)
	}
	return shared.real
}

// Cleanup stops and removes the Airflow behind [Shared], if it was started.
func Cleanup() error {
	r := shared.real
	if r == nil {
		return nil
	}
	var errs []error
	for _, process := range r.processes {
		errs = append(errs, process.Stop(syscall.SIGTERM)) // This signal makes it end its workers too.
	}
	if r.DB != nil {
		r.DB.Close()
	}
	if r.postgres != nil {
		errs = append(errs, r.postgres.Crash())
	}
	return errors.Join(append(errs, os.RemoveAll(r.home))...)
}

func program() string { return testserver.Installed("airflow", "bin/airflow") }

func (r *Real) start() error {
	if err := r.prepare(); err != nil {
		return err
	}
	if err := r.run("db", "migrate"); err != nil {
		return err
	}
	// `airflow standalone` and the scheduler's log server would listen on every interface.
	api, err := r.launch("api-server")
	if err != nil {
		return err
	}
	if err := r.run("dags", "reserialize"); err != nil {
		return err
	}
	scheduler, err := r.launch("scheduler", "--skip-serve-logs")
	if err != nil {
		return err
	}
	if err := api.Await(r.answers); err != nil {
		return err
	}
	for number := range slots {
		r.free <- number
	}
	return scheduler.Await(func() error { return r.isActive("moving", firstMovingURI) })
}

const firstMovingURI = "test://moving/first"

// prepare makes the home folder and the database.
func (r *Real) prepare() (err error) {
	if r.home, err = os.MkdirTemp("", "triggerd-airflowtest-"); err != nil {
		return err
	}
	if r.postgres, err = pgtest.Start(r.home); err != nil {
		return err
	}
	if r.DB, err = pgxpool.New(context.Background(), r.postgres.URL()); err != nil {
		return err
	}
	port, err := testserver.FreePort()
	if err != nil {
		return err
	}
	r.Addr = fmt.Sprint("127.0.0.1:", port)
	database, _, _ := strings.Cut(strings.TrimPrefix(r.postgres.URL(), "postgres:"), "?")
	r.env = []string{
		"PATH=" + filepath.Dir(program()) + string(os.PathListSeparator) + os.Getenv("PATH"),
		"HOME=" + r.home,
		"AIRFLOW_HOME=" + r.home,
		fmt.Sprint("TRIGGERD_SLOTS=", slots),
		"SCARF_ANALYTICS=false",
		"AIRFLOW__API__HOST=127.0.0.1",
		fmt.Sprint("AIRFLOW__API__PORT=", port),
		"AIRFLOW__API__BASE_URL=http://" + r.Addr + Prefix,
		"AIRFLOW__API__WORKERS=1",
		"AIRFLOW__API_AUTH__JWT_SECRET=" + rand.Text() + rand.Text() + rand.Text(),
		"AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION=false",
		"AIRFLOW__CORE__DAGBAG_IMPORT_TIMEOUT=180",
		"AIRFLOW__CORE__LOAD_EXAMPLES=false",
		"AIRFLOW__CORE__MIN_SERIALIZED_DAG_UPDATE_INTERVAL=0",
		"AIRFLOW__CORE__PARALLELISM=2",
		"AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_USERS=" + Username + ":admin",
		"AIRFLOW__DATABASE__SQL_ALCHEMY_CONN=postgresql+psycopg2:" + database,
		"AIRFLOW__SCHEDULER__PARSING_CLEANUP_INTERVAL=2", // The scheduler activates assets this often.
	}
	passwords, _ := json.Marshal(map[string]string{Username: Password}) // Strings always encode.
	return errors.Join(
		os.Mkdir(filepath.Join(r.home, "dags"), 0o755),
		os.Mkdir(filepath.Join(r.home, "recorded"), 0o755),
		r.write("dags/dags.py", dagsFile),
		r.write("moving-uri", []byte(firstMovingURI)),
		r.write("simple_auth_manager_passwords.json.generated", passwords),
	)
}

func (r *Real) write(name string, content []byte) error {
	return os.WriteFile(filepath.Join(r.home, name), content, 0o600)
}

func (r *Real) command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program(), args...)
	cmd.Dir, cmd.Env = r.home, r.env
	return cmd
}

func (r *Real) run(args ...string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	defer cancel()
	if output, err := r.command(ctx, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("airflow %s: %w\n%s", strings.Join(args, " "), err, output)
	}
	return nil
}

func (r *Real) launch(args ...string) (*testserver.Process, error) {
	cmd := r.command(context.Background(), args...)
	process, err := testserver.StartProcess(cmd, filepath.Join(r.home, args[0]+".log"))
	if err == nil {
		// The scheduler is stopped first, since its workers need the API server.
		r.processes = append([]*testserver.Process{process}, r.processes...)
	}
	return process, err
}

func (r *Real) answers() error {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+r.Addr+Prefix+"/api/v2/version", http.NoBody)
	if err != nil {
		return err
	}
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	return response.Body.Close()
}

func (r *Real) isActive(name, uri string) error {
	const query = "SELECT name FROM asset_active WHERE name = $1 AND uri = $2"
	return r.DB.QueryRow(context.Background(), query, name, uri).Scan(&name)
}
