package main

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"net"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// start serves on a free port until the test ends, and returns the address.
func start(t *testing.T, args ...string) string {
	t.Helper()
	opts, err := parse(append([]string{"-port", "0"}, args...))
	if err != nil {
		t.Fatal(err)
	}
	out, in := io.Pipe()
	served := make(chan error, 1)
	go func() {
		err := serve(t.Context(), opts, in)
		in.CloseWithError(err)
		served <- err
	}()
	t.Cleanup(func() {
		if err := <-served; err != nil {
			t.Error(err)
		}
	})
	line, err := bufio.NewReader(out).ReadString('\n')
	if err != nil {
		t.Fatal(err)
	}
	return strings.Fields(line)[2]
}

func kcat(t *testing.T, stdin string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, kafkatest.RequireKcat(t), args...)
	cmd.Stdin = strings.NewReader(stdin)
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v", cmd, err)
	}
	return string(out)
}

func TestKcatReadsSampleOrders(t *testing.T) {
	address := start(t, "-rate", "500")
	if !strings.HasPrefix(address, "127.0.0.1:") {
		t.Errorf("listening on %s, want loopback", address)
	}
	orders := json.NewDecoder(strings.NewReader(kcat(t, "", "-b", address, "-C", "-t", "orders", "-c", "20")))
	for range 20 {
		var order struct {
			ID           int
			Tenant, Type string
			Amount       float64
		}
		err := orders.Decode(&order)
		if err != nil || order.ID < 1 || order.Amount < 1 ||
			!slices.Contains(tenants, order.Tenant) || !slices.Contains(orderTypes, order.Type) {
			t.Fatalf("got order %+v and error %v", order, err)
		}
	}
}

func TestQuietBrokerHoldsOnlyWhatKcatSends(t *testing.T) {
	address := start(t, "-rate", "0", "-topics", "a, b", "-partitions", "1")
	kcat(t, "hello\n", "-b", address, "-P", "-t", "a")
	if got := kcat(t, "", "-b", address, "-C", "-t", "a", "-e"); got != "hello\n" {
		t.Errorf("topic a holds %q, want only hello", got)
	}
}

func TestBusyPortSaysWhatToDo(t *testing.T) {
	_, port, err := net.SplitHostPort(start(t, "-rate", "0"))
	if err != nil {
		t.Fatal(err)
	}
	opts, err := parse([]string{"-port", port})
	if err == nil {
		err = serve(t.Context(), opts, io.Discard)
	}
	if err == nil || !strings.Contains(err.Error(), "choose another port") {
		t.Errorf("got error %v, want advice on the port", err)
	}
}

func TestEveryBadFlagIsNamed(t *testing.T) {
	_, err := parse([]string{"-port", "70000", "-partitions", "0", "-rate", "NaN", "-topics", "a,,b", "extra"})
	for _, want := range []string{"-port", "-partitions", "-rate", "not a topic name", `"extra"`} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got error %v, want one that mentions %s", err, want)
		}
	}
}
