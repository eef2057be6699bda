package airflow

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
)

// An asset is known by a name or a URI, but Airflow takes events only by its number. When a DAG changes the asset's
// name or URI, Airflow makes a new one. It still takes events for the old number, and they start nothing.
type asset struct {
	field, wanted string // "name" or "uri", and its value

	current  atomic.Pointer[assetRow] // nil until it is found
	mu       chans.Mutex              // guards searched, and is held while searching
	searched time.Time                // when the search that found current began
}

// An assetRow is one of Airflow's assets.
type assetRow struct {
	ID        int64
	Name, URI string
	Scheduled []struct {
		DAG string `json:"dag_id"`
	} `json:"scheduled_dags"`
}

// A noAssetError says that Airflow listed its assets, and none or several are the one that is wanted.
type noAssetError struct{ error }

func newAsset(c Config) *asset {
	if c.AssetURI != "" {
		return &asset{field: "uri", wanted: withoutPassword(c.AssetURI), mu: chans.NewMutex()}
	}
	return &asset{field: "name", wanted: c.Asset, mu: chans.NewMutex()}
}

// find returns the asset as it was at some time after since. Calls that wait for the same search share it.
func (a *asset) find(ctx context.Context, api *api, since time.Time) (*assetRow, error) {
	if err := a.mu.Lock(ctx); err != nil {
		return nil, err
	}
	defer a.mu.Unlock()
	if row := a.current.Load(); row != nil && a.searched.After(since) {
		return row, nil
	}
	a.searched = time.Now()
	row, err := a.search(ctx, api)
	a.current.Store(row)
	return row, err
}

func (a *asset) search(ctx context.Context, api *api) (*assetRow, error) {
	active, err := a.list(ctx, api, true)
	switch {
	case err != nil:
		return nil, err
	case len(active) == 0:
		return nil, noAssetError{fmt.Errorf("no active asset has the %s %q at %s", a.field, a.wanted, api.client.Host)}
	case len(active) > 1:
		return nil, noAssetError{fmt.Errorf("several assets have the %s %q at %s", a.field, a.wanted, api.client.Host)}
	case len(active[0].Scheduled) > 0:
		return &active[0], nil
	}
	// The DAGs move to a new asset as soon as their file is read, but the old one stays the active one for up to a minute.
	all, err := a.list(ctx, api, false)
	if err != nil {
		return nil, err
	}
	for _, row := range all {
		if len(row.Scheduled) > 0 && row.ID != active[0].ID {
			return nil, noAssetError{errors.New("the asset " + row.String() + " schedules the DAGs, but Airflow has yet to " +
				"make it active in place of " + active[0].String())}
		}
	}
	return &active[0], nil
}

func (r *assetRow) String() string { return fmt.Sprintf("%q at %q", r.Name, r.URI) }

func (a *asset) pattern() string {
	pattern := a.wanted
	if a.field == "uri" {
		pattern = parseAssetURI(a.wanted).pattern()
	}
	return strings.ReplaceAll(pattern, `\`, "_")
}

func (a *asset) is(row assetRow) bool {
	if a.field == "uri" {
		return parseAssetURI(row.URI) == parseAssetURI(a.wanted)
	}
	return row.Name == a.wanted
}

// closest prefers the assets whose URI is spelt as wanted, if Airflow has several spellings.
func (a *asset) closest(matches []assetRow) []assetRow {
	exact := slices.DeleteFunc(slices.Clone(matches), func(row assetRow) bool { return row.URI != a.wanted })
	if a.field == "uri" && len(exact) > 0 {
		return exact
	}
	return matches
}

// list returns the matches. It reads every page, because Airflow matches any part of a name, in any case and with
// wildcards.
func (a *asset) list(ctx context.Context, api *api, onlyActive bool) (matches []assetRow, err error) {
	query := url.Values{
		a.field + "_pattern": {a.pattern()}, "order_by": {"id"},
		"only_active": {strconv.FormatBool(onlyActive)},
	}
	for offset := 0; ; {
		query.Set("offset", strconv.Itoa(offset))
		reply, err := api.call(ctx, http.MethodGet, "api/v2/assets", query, nil)
		if err != nil {
			return nil, err
		}
		var page struct {
			Assets []assetRow
			Total  int `json:"total_entries"`
		}
		if reply.Status != http.StatusOK || json.Unmarshal(reply.Body, &page) != nil {
			return nil, fmt.Errorf("listing the assets: %w", api.failure(reply))
		}
		for _, row := range page.Assets {
			if a.is(row) && !slices.ContainsFunc(matches, func(other assetRow) bool { return other.ID == row.ID }) {
				matches = append(matches, row)
			}
		}
		offset += len(page.Assets)
		if len(page.Assets) == 0 || offset >= page.Total {
			return a.closest(matches), nil
		}
	}
}
