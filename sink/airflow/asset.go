package airflow

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/triggerd/triggerd/internal/sinkkit"
)

// An asset is known by a name or a URI, but Airflow takes events only by its number.
type asset struct {
	name, uri string
	turn      sinkkit.Turn // held while searching
	id        atomic.Int64 // 0 until it is found
}

// find reads every page, because Airflow matches any part of a name, in any case and with wildcards.
func (a *asset) find(ctx context.Context, api *api) (int64, error) {
	if err := a.turn.Take(ctx); err != nil {
		return 0, err
	}
	defer a.turn.Release()
	if id := a.id.Load(); id != 0 {
		return id, nil
	}
	field, wanted := "name", a.name
	if a.uri != "" {
		field, wanted = "uri", a.uri
	}
	query := url.Values{field + "_pattern": {strings.ReplaceAll(wanted, `\`, "_")}, "order_by": {"id"}}
	var id int64
	for offset := 0; ; {
		query.Set("offset", strconv.Itoa(offset))
		reply, err := api.call(ctx, http.MethodGet, "api/v2/assets", query, nil)
		if err != nil {
			return 0, err
		}
		var page struct {
			Assets []struct {
				ID        int64
				Name, URI string
			}
			Total int `json:"total_entries"`
		}
		if reply.Status != http.StatusOK || json.Unmarshal(reply.Body, &page) != nil {
			return 0, fmt.Errorf("listing the assets: %w", api.failure(reply))
		}
		for _, found := range page.Assets {
			if a.uri == "" && found.Name != a.name || a.uri != "" && found.URI != a.uri {
				continue
			}
			if id != 0 && id != found.ID {
				return 0, fmt.Errorf("several assets have the %s %q", field, wanted)
			}
			id = found.ID
		}
		if offset += len(page.Assets); len(page.Assets) == 0 || offset >= page.Total {
			break
		}
	}
	if id == 0 {
		return 0, fmt.Errorf("no active asset has the %s %q", field, wanted)
	}
	a.id.Store(id)
	return id, nil
}
