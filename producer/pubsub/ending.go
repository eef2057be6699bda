package pubsub

import (
	"context"
	"errors"
	"io"
	"strings"
	"sync/atomic"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/stats"
	"google.golang.org/grpc/status"
)

// isRoutineEnd reports whether an error is one with which the service ends a healthy stream. They are those after which
// the SDK's own subscriber opens another.
func isRoutineEnd(err error) bool {
	switch status.Code(err) {
	case codes.Unavailable, codes.DeadlineExceeded, codes.Internal, codes.Aborted:
		return true
	default:
		return errors.Is(err, io.EOF) || strings.Contains(err.Error(), "received prior goaway: code: NO_ERROR")
	}
}

// A trailerWatch tells a call that the server ended from one whose connection broke, which have the same status code.
// Trailers follow every response, so once they have come no message is leased to a stream that did not deliver it.
type trailerWatch struct{}

type trailerKey struct{}

// withTrailerFlag has a call set a flag when its trailers come.
func withTrailerFlag(ctx context.Context, flag *atomic.Bool) context.Context {
	return context.WithValue(ctx, trailerKey{}, flag)
}

func (trailerWatch) HandleRPC(ctx context.Context, event stats.RPCStats) {
	if _, isTrailer := event.(*stats.InTrailer); !isTrailer {
		return
	}
	if flag, watched := ctx.Value(trailerKey{}).(*atomic.Bool); watched {
		flag.Store(true)
	}
}

func (trailerWatch) TagRPC(ctx context.Context, _ *stats.RPCTagInfo) context.Context   { return ctx }
func (trailerWatch) TagConn(ctx context.Context, _ *stats.ConnTagInfo) context.Context { return ctx }
func (trailerWatch) HandleConn(context.Context, stats.ConnStats)                       {}
