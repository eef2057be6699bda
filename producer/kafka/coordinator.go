package kafka

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/kversion"

	"github.com/triggerd/triggerd/internal/retry"
)

// The cluster finds the group's coordinator itself when it reads offsets. For that request the client keeps a
// coordinator that no longer accepts connections, so a stream with nothing to commit would never recover.

// clusterVersions holds OffsetFetch to the last version that names one group, and its topics by name.
func clusterVersions() *kversion.Versions {
	versions := kversion.Stable()
	versions.SetMaxKeyVersion(kmsg.OffsetFetch.Int16(), 7)
	return versions
}

// onCoordinator calls ask with the group's coordinator. If the one that was known fails, it looks for the coordinator
// again and repeats the call. ask must make a new request each time, because the client may still be writing one whose
// context has ended.
func (c *cluster) onCoordinator(ctx context.Context, ask func(coordinator kmsg.Requestor) error) error {
	if known := c.coordinator.Load(); known != nil {
		err := ask(known)
		if err == nil || errors.Is(err, kerr.GroupIDNotFound) {
			return err
		}
		c.coordinator.Store(nil)
	}
	find := kmsg.NewPtrFindCoordinatorRequest()
	find.CoordinatorKey = cmp.Or(c.config.ShareGroup, c.config.Group)
	found, err := find.RequestWith(ctx, c.client)
	if err == nil {
		err = kerr.ErrorForCode(found.ErrorCode)
	}
	if err != nil {
		return err
	}
	coordinator := c.client.Broker(int(found.NodeID))
	c.coordinator.Store(coordinator)
	return ask(coordinator)
}

// retryWhileElecting repeats a request for as long as ctx allows while its error is one that passes, as when a new
// cluster has yet to elect the group's coordinator.
func retryWhileElecting(ctx context.Context, request func(context.Context) error) error {
	err := request(ctx)
	for backoff := retry.New(100*time.Millisecond, time.Second); kerr.IsRetriable(err); err = request(ctx) {
		if retry.Sleep(ctx, backoff.NextBackOff()) != nil {
			break
		}
	}
	return err
}
