package redisconn

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/redis/go-redis/v9"
)

// nameConnection returns a hook that names each connection for CLIENT LIST. That is only a courtesy, and managed
// servers often forbid it, so a refusal is no error.
func nameConnection(name string) func(context.Context, *redis.Conn) error {
	return func(ctx context.Context, conn *redis.Conn) error {
		err := conn.ClientSetName(ctx, name).Err()
		if _, refused := errors.AsType[redis.Error](err); refused {
			return nil
		}
		return err
	}
}

// IsForbidden reports whether err says that the server lacks a command, or that the user may not run it.
func IsForbidden(err error, command string) bool {
	reply, answered := errors.AsType[redis.Error](err)
	if !answered {
		return false
	}
	named := forbiddenCommand.FindStringSubmatch(reply.Error())
	return named != nil && strings.EqualFold(named[1], command)
}

var (
	forbiddenCommand = regexp.MustCompile("^(?:ERR unknown command|NOPERM .* to run the) ['`]([\\w|]+)")
	fromCluster      = regexp.MustCompile(`^(MOVED |ASK |CROSSSLOT |CLUSTERDOWN |ERR SELECT is not allowed in cluster)`)
	// fromSentinel matches a server that lacks a command which any server with data has.
	fromSentinel = regexp.MustCompile("(?i)^ERR unknown command ['`](select|set|eval|evalsha|xlen|xrevrange)['`]")
)

// A hintedError is a server's reply in other words.
type hintedError struct {
	text  string
	reply error
}

func (e hintedError) Error() string { return e.text }

func (e hintedError) Unwrap() error { return e.reply }

// withHint says what to do about a reply that shows the server to be of the wrong kind.
func withHint(err error) error {
	if _, hinted := errors.AsType[hintedError](err); hinted || err == nil {
		return err
	}
	if fromCluster.MatchString(err.Error()) {
		return hintedError{fmt.Sprintf("%v; the server is a node of a Redis Cluster, whose redirections are not followed: "+
			"connect to the node that has the key, with database 0 and one hash tag such as {jobs} in all the keys, "+
			"or to a proxy", err), err}
	}
	// The rest of the reply quotes the command's arguments.
	if start := fromSentinel.FindString(err.Error()); start != "" {
		return hintedError{start + "; either the command is switched off, or this is a Sentinel's port: " +
			"connect to the primary itself, which SENTINEL GET-MASTER-ADDR-BY-NAME names", err}
	}
	return err
}

// hints is a hook that passes every error through withHint.
type hints struct{}

func (hints) DialHook(next redis.DialHook) redis.DialHook { return next }

func (hints) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, command redis.Cmder) error { return withHint(next(ctx, command)) }
}

func (hints) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, commands []redis.Cmder) error {
		err := next(ctx, commands)
		if err != nil {
			for _, command := range commands {
				command.SetErr(withHint(command.Err()))
			}
		}
		return withHint(err)
	}
}
