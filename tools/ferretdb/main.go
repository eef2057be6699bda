// Command ferretdb serves the MongoDB protocol on loopback for tests, from SQLite files in the working folder. It prints
// its URL, and ends when its standard input does, so it cannot outlive the test that started it.
//
// This is a module of its own to keep FerretDB out of triggerd's requirements. Embedded, FerretDB sends no telemetry.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"

	"github.com/FerretDB/FerretDB/ferretdb"
)

func main() {
	server, err := ferretdb.New(&ferretdb.Config{
		Listener: ferretdb.ListenerConfig{TCP: "127.0.0.1:0"},
		Handler:  "sqlite", SQLiteURL: "file:./",
		Logger: slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError})),
	})
	if err != nil {
		log.Fatal(err)
	}
	go func() { log.Fatal("the server stopped: ", server.Run(context.Background())) }()
	fmt.Println(server.MongoDBURI())
	_, _ = io.Copy(io.Discard, os.Stdin) // an error is an end too
}
