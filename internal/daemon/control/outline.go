package control

import (
	"bytes"
	"context"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/persist"
)

// outlineName is the checkpoint that holds [config.Config.Outline] of the file that a daemon last accepted.
const outlineName = "triggerd/outline"

// SaveOutline stores the outline of the catalog's file, unless it has done so already. Commands use that in place of a
// file that has mistakes. Calls must not overlap.
func (c *Catalog) SaveOutline(ctx context.Context) error {
	file := c.Snapshot().File
	if file == c.outlined {
		return nil
	}
	outline := file.Outline()
	stored, err := c.store.LoadCheckpoint(ctx, outlineName)
	if err == nil && !bytes.Equal(stored, outline) {
		err = c.store.SaveCheckpoint(ctx, outlineName, outline)
	}
	if err == nil {
		c.outlined = file
	}
	return err
}

// LoadOutline returns what SaveOutline stored, or nil.
func LoadOutline(ctx context.Context, store persist.Store, options config.Options) (*config.Config, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	outline, err := store.LoadCheckpoint(ctx, outlineName)
	if err != nil || outline == nil {
		return nil, err
	}
	return config.FromOutline(outline, options)
}
