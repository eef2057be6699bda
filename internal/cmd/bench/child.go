package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
)

// childVariable holds a childJob as JSON. Servers and baselines run in copies of this program, so that they share no
// scheduler or heap with the observer. That also keeps the observer small, which matters since a process's peak RSS
// starts from its parent's.
const childVariable = "BENCH_CHILD"

// A childJob tells a copy of this program what to be.
type childJob struct {
	Role     role
	Workload workload
	// Server is a broker's address, and Database a URL. For SQS, Group is the queue's URL.
	Server, Database, Group string
}

type role string

const (
	brokerRole   role = "broker"
	consumerRole role = "consumer"
	insertRole   role = "insert"
	loopRole     role = "loop"
	matchRole    role = "match"
	relayRole    role = "relay"
	shareRole    role = "share"
	sourceRole   role = "share-source"

	sqsLoopRole   role = "sqs-loop"
	sqsSourceRole role = "sqs-source"
)

// command returns the child's command, not yet started. Its standard input stays open for as long as this process
// lives, and the child ends when that closes.
func (job childJob) command(ctx context.Context) (*exec.Cmd, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	encoded, err := json.Marshal(job)
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, self)
	cmd.Env = append(os.Environ(), childVariable+"="+string(encoded))
	_, err = cmd.StdinPipe()
	return cmd, err
}

func isChild() bool { return os.Getenv(childVariable) != "" }

// runChild returns the exit code.
func runChild() int {
	ctx, orphaned := context.WithCancel(context.Background())
	defer orphaned()
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		orphaned()
	}()

	var job childJob
	err := json.Unmarshal([]byte(os.Getenv(childVariable)), &job)
	switch job.Role {
	case brokerRole:
		err = serveFake(ctx, job)
	case consumerRole:
		err = consume(ctx, job)
	case insertRole:
		err = insertRows(ctx, job)
	case loopRole:
		err = loopOverPrograms(job)
	case matchRole:
		err = matchAlone()
	case relayRole:
		err = consumeAndInsert(ctx, job)
	case shareRole:
		err = consumeShared(ctx, job)
	case sourceRole:
		err = readShareSource(ctx, job)
	case sqsLoopRole:
		err = loopOverQueue(ctx, job)
	case sqsSourceRole:
		err = readQueueSource(ctx, job)
	default:
		err = errors.Join(err, fmt.Errorf("unknown role %q", job.Role))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return 0
}
