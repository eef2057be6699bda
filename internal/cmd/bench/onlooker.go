package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
)

// pageRequests are what the web page asks for each second, in all its views at once.
var pageRequests = []string{
	"/v1/status", "/v1/history", "/v1/recorder?limit=100", "/v1/triggers?limit=100", "/v1/events?order=newest&limit=100",
}

var listening = regexp.MustCompile(`"msg":"listening","address":"([^"]+)"`)

// lookOn makes the page's requests of the daemon that logs in dir, until ctx ends. It fails if none was answered.
func lookOn(ctx context.Context, dir string) error {
	var answered int
	var failure error
	for pause := lookEvery; retry.Sleep(ctx, pause) == nil; {
		log, _ := os.ReadFile(filepath.Join(dir, "log")) // it may not be there yet
		match := listening.FindSubmatch(log)
		if match == nil {
			continue
		}
		pause = time.Second
		for _, path := range pageRequests {
			failure = get(ctx, "http://"+string(match[1])+path)
			if failure == nil {
				answered++
			}
		}
	}
	if answered < len(pageRequests) {
		return fmt.Errorf("only %d of the page's requests were answered: %w", answered, failure)
	}
	return nil
}

func get(ctx context.Context, url string) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, http.NoBody)
	if err != nil {
		return err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close() //nolint:errcheck // it was only read
	if _, err = io.Copy(io.Discard, response.Body); err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", url, response.Status)
	}
	return err
}
