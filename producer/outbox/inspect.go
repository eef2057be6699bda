package outbox

import (
	"context"
	"fmt"
	"time"
)

// inspectPeriod is how long a look at the table's definition holds good.
const inspectPeriod = time.Second

// inspectTable asks what row-level security lets this role do, for SELECT and for DELETE, and about two columns.
// Without a permissive policy the role gets no rows, and it gets all only if no policy has a condition.
const inspectTable = `
	WITH policies AS (
		SELECT polcmd, polpermissive, coalesce(pg_get_expr(polqual, polrelid), 'true') = 'true' AS unconditional
		FROM pg_catalog.pg_policy WHERE polrelid = $1::text::regclass AND (polqual IS NOT NULL OR NOT polpermissive)
			AND EXISTS (SELECT FROM unnest(polroles) AS r WHERE CASE r WHEN 0 THEN true ELSE pg_has_role(r, 'USAGE') END)
	), rights AS (
		SELECT name, coalesce(bool_or(polpermissive), false) AS some_rows,
			bool_or(polpermissive AND unconditional) AND bool_and(polpermissive OR unconditional) AS all_rows
		FROM (VALUES ('SELECT', 'r'), ('DELETE', 'd')) AS commands (name, letter)
		LEFT JOIN policies ON polcmd::text IN (letter, '*')
		WHERE row_security_active($1::text::regclass) GROUP BY name
	)
	SELECT coalesce((SELECT string_agg(name, ' or ' ORDER BY name DESC) FROM rights WHERE NOT some_rows), ''),
		EXISTS (SELECT FROM rights WHERE name = 'SELECT' AND NOT all_rows),
		EXISTS (SELECT FROM pg_catalog.pg_attribute
			WHERE attrelid = $1::text::regclass AND attname = 'created_at' AND atttypid = 'timestamp'::regtype),
		EXISTS (SELECT FROM %s WHERE id IS NULL)`

// inspect looks for what would make the table seem empty, or its messages wrong, with no statement failing.
func (s *source) inspect(ctx context.Context) error {
	if last := s.inspected.Load(); last != nil && time.Since(*last) < inspectPeriod {
		return nil
	}
	var denied string
	var filtered, zoneless, withoutID bool
	err := s.scan(ctx, fmt.Sprintf(inspectTable, s.name.Sanitize()), []any{s.name.Sanitize()},
		&denied, &filtered, &zoneless, &withoutID)
	if err != nil {
		return err
	}
	if denied != "" {
		return fmt.Errorf("row-level security lets this role %s no row; give it a policy with USING (true)", denied)
	}
	note := func(found bool, record func(key, text string), text string) {
		if found {
			record(text, "table "+s.config.Table.quoted()+" "+text)
		} else {
			s.findings.Clear(text)
		}
	}
	note(filtered, s.findings.Warn, "has a row-level security policy with a condition. A row that it hides from this "+
		"role never fires, and counts in no lag; give the role a policy with USING (true)")
	note(zoneless && !s.zoneGiven, s.findings.Warn, "has a created_at with no time zone, so each message's time is a "+
		"guess; make the column a timestamptz, or add timezone=ZONE to the URL")
	note(withoutID, s.findings.Problem, "has rows whose id is NULL, which are never read; give each an id")
	s.inspected.Store(new(time.Now()))
	return nil
}
