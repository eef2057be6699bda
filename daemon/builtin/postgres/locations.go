package postgres

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/triggerd/triggerd/internal/conn/pgurl"
	"github.com/triggerd/triggerd/internal/daemon/config"
)

func (s *sinkSettings) Writes() []config.Location { return tableLocation(s.URL, s.Table) }

func (s *outboxSettings) Reads() []config.Location { return tableLocation(s.URL, string(s.Table)) }

// tableLocation takes a table with no schema to be in the first of the URL's search path, or else in public.
func tableLocation(url, table string) []config.Location {
	parsed, err := pgurl.Parse(url)
	if err != nil {
		return nil
	}
	c := parsed.ConnConfig
	if !strings.Contains(table, ".") {
		schema, _, _ := strings.Cut(c.RuntimeParams["search_path"], ",")
		table = cmp.Or(schema, "public") + "." + table
	}
	server := config.ServerAddress(c.Host, strconv.Itoa(int(c.Port)))
	return []config.Location{{Kind: "outbox", Servers: []string{server}, Name: cmp.Or(c.Database, c.User) + "/" + table}}
}
