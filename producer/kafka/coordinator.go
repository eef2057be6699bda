package kafka

import (
	"context"
	"errors"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/kversion"
)

// The cluster finds the group's coordinator itself when it reads offsets. For that request the client keeps a
// coordinator that no longer accepts connections, so a stream with nothing to commit would never recover.

// clusterVersions holds OffsetFetch to the last version that names one group, and its topics by name.
func clusterVersions() *kversion.Versions {
	versions := kversion.Stable()
	versions.SetMaxKeyVersion(kmsg.OffsetFetch.Int16(), 7)
	return versions
}

// askCoordinator looks for the coordinator again, and repeats the request, if the one that was known fails it.
func (c *cluster) askCoordinator(
	ctx context.Context, request *kmsg.OffsetFetchRequest,
) (*kmsg.OffsetFetchResponse, error) {
	if known := c.coordinator.Load(); known != nil {
		response, err := fetchOffsetsFrom(ctx, known, *request)
		if err == nil || errors.Is(err, kerr.GroupIDNotFound) {
			return response, err
		}
		c.coordinator.Store(nil)
	}
	find := kmsg.NewPtrFindCoordinatorRequest()
	find.CoordinatorKey = c.config.Group
	found, err := find.RequestWith(ctx, c.client)
	if err == nil {
		err = kerr.ErrorForCode(found.ErrorCode)
	}
	if err != nil {
		return nil, err
	}
	coordinator := c.client.Broker(int(found.NodeID))
	c.coordinator.Store(coordinator)
	return fetchOffsetsFrom(ctx, coordinator, *request)
}

// fetchOffsetsFrom takes a copy of the request, because the client may still be writing one whose context has ended.
func fetchOffsetsFrom(
	ctx context.Context, broker *kgo.Broker, request kmsg.OffsetFetchRequest,
) (*kmsg.OffsetFetchResponse, error) {
	response, err := request.RequestWith(ctx, broker)
	if err != nil {
		return nil, err
	}
	return response, kerr.ErrorForCode(response.ErrorCode)
}
