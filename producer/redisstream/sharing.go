package redisstream

import (
	"context"
	"fmt"
	"strings"
	"time"
)

// storePrefix starts the name of a consumer that reads nothing, and says that a source with that store is in the
// group. Each survey that may repair renews it.
const storePrefix = "triggerd-store:"

// storeMarker is the name of this source's such consumer, or empty if it has no store.
func (s *source) storeMarker() string {
	if s.storeID == nil {
		return ""
	}
	return storePrefix + s.storeID.String()
}

// reportSharing notices a group that has consumers with another store. It passes over a marker that has not been
// renewed since this source opened, which may be that of a store that this one has replaced.
func (s *source) reportSharing(ctx context.Context, found survey) {
	const key = "other store"
	if s.storeID == nil {
		return
	}
	for name, idle := range found.markers {
		live := idle < min(s.config.Lease, time.Since(s.opened)-s.config.tick())
		if live && s.storeID.IsOthers(ctx, strings.TrimPrefix(name, storePrefix)) {
			s.findings.Problem(key, fmt.Sprintf("group %q is shared with a triggerd that has another store, so this "+
				"stream's triggers miss the entries that it reads; give each its own group", s.config.Group))
			return
		}
	}
	s.findings.Clear(key)
}
