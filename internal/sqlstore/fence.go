package sqlstore

import "context"

// A Fence runs within a transaction, before it changes anything. An error refuses the transaction.
type Fence func(Exec) error

type fenceKey struct{}

// WithFence returns a context under which every write to a shared database must pass the fence, which may be nil.
func WithFence(ctx context.Context, fence Fence) context.Context {
	return context.WithValue(ctx, fenceKey{}, fence)
}

// CheckFence runs the context's fence, if it has one.
func CheckFence(ctx context.Context, exec Exec) error {
	if fence, ok := ctx.Value(fenceKey{}).(Fence); ok && fence != nil {
		return fence(exec)
	}
	return nil
}
