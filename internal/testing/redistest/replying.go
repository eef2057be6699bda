package redistest

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"testing"
)

// Replying returns the URL of a server that answers PING, and gives one error reply to every other command.
func Replying(tb testing.TB, reply string) string {
	tb.Helper()
	listener, err := new(net.ListenConfig).Listen(tb.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		tb.Fatal(err)
	}
	var serving sync.WaitGroup
	tb.Cleanup(func() {
		_ = listener.Close()
		serving.Wait()
	})
	serving.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			serving.Go(func() { answer(conn, reply) })
		}
	})
	return "redis://" + listener.Addr().String()
}

// answer serves a connection until its client closes it.
func answer(conn net.Conn, reply string) {
	defer conn.Close() //nolint:errcheck // the client has gone
	for input := bufio.NewReader(conn); ; {
		command, err := readCommand(input)
		if err != nil {
			return
		}
		line := reply
		if strings.EqualFold(command, "ping") {
			line = "+PONG"
		}
		_, _ = io.WriteString(conn, line+"\r\n") // the next read fails too
	}
}

// readCommand returns a command's name, and passes over its arguments.
func readCommand(input *bufio.Reader) (name string, _ error) {
	var words, size int
	if _, err := fmt.Fscanf(input, "*%d\n", &words); err != nil {
		return "", err
	}
	for i := range words {
		if _, err := fmt.Fscanf(input, "$%d\n", &size); err != nil {
			return "", err
		}
		word := make([]byte, size+len("\r\n"))
		if _, err := io.ReadFull(input, word); err != nil {
			return "", err
		}
		if i == 0 {
			name = string(word[:size])
		}
	}
	return name, nil
}
