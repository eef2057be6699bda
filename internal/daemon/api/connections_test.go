package api

import (
	"bufio"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"
)

func TestIdleConnectionsMakeRoomAndBusyOnesStay(t *testing.T) {
	entered, finish := make(chan struct{}), make(chan struct{})
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/slow" {
			close(entered)
			<-finish
		}
	}))
	server.Config.ConnState = newConnectionLimit(3, slog.New(slog.DiscardHandler)).track
	server.Start()
	defer server.Close()
	send := func(text string) net.Conn {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", server.Listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		_, _ = io.WriteString(conn, text)
		return conn
	}
	wantAnswer := func(conn net.Conn) {
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if err != nil {
			t.Errorf("no answer: %v", err)
			return
		}
		_ = response.Body.Close()
	}

	busy := send("GET /slow HTTP/1.1\r\nHost: x\r\n\r\n")
	<-entered
	silent := send("")
	for range 10 {
		send("GET /unfinished HT")
	}
	wantAnswer(send("GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n"))
	if _, err := io.ReadAll(silent); err != nil {
		t.Errorf("the longest idle was not closed: %v", err)
	}
	close(finish)
	wantAnswer(busy)
}
