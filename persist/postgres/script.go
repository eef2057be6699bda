package postgres

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

// A scriptSender sends a script so that a client which stops at any byte holds no row's lock.
//
// The usual ways of sending statements would: the server runs each as it arrives, and then waits for the next, or for
// the end of a COPY. So each statement is first only bound to a named portal, which takes its arguments to the server
// and runs nothing. One last message then runs the portals and commits. The server reads a message whole before it acts
// on any of it, and the answer is too short to fill a socket that nobody reads.
//
// Portals end with their transaction, so this works behind a pooler and leaves nothing in the session.
type scriptSender struct {
	conn   *pgconn.PgConn
	steps  []sqlstore.Step // those that have been bound, without their arguments
	unsent int             // bytes
}

// sendBytes is how much is gathered before it is sent.
const sendBytes = 1 << 20

// A parameter is an argument in PostgreSQL's binary format. Its value is nil for NULL.
type parameter struct {
	oid   uint32
	value []byte
}

func parameterFor(arg any) (parameter, error) {
	switch arg := arg.(type) {
	case parameter:
		return arg, nil
	case string:
		return parameter{pgtype.TextOID, []byte(arg)}, nil
	case []byte:
		return parameter{pgtype.ByteaOID, arg}, nil
	case int:
		return parameter{pgtype.Int8OID, appendInteger(nil, int64(arg))}, nil
	case int64:
		return parameter{pgtype.Int8OID, appendInteger(nil, arg)}, nil
	case time.Time:
		return parameter{pgtype.TimestamptzOID, appendInteger(nil, microsSince2000(arg))}, nil
	}
	return parameter{}, fmt.Errorf("a script cannot take an argument of type %T", arg)
}

// bind adds steps to the transaction, and runs none.
func (s *scriptSender) bind(ctx context.Context, steps ...sqlstore.Step) error {
	for _, step := range steps {
		parse := pgproto3.Parse{Query: portalQuery(&step)}
		bind := pgproto3.Bind{
			DestinationPortal: portalName(len(s.steps)), ParameterFormatCodes: []int16{pgtype.BinaryFormatCode},
		}
		for _, arg := range step.Args {
			p, err := parameterFor(arg)
			if err != nil {
				return errors.Join(err, s.send(ctx))
			}
			parse.ParameterOIDs, bind.Parameters = append(parse.ParameterOIDs, p.oid), append(bind.Parameters, p.value)
			s.unsent += len(p.value)
		}
		s.conn.Frontend().SendParse(&parse)
		s.conn.Frontend().SendBind(&bind)
		s.unsent += len(parse.Query)
		step.Args = nil
		s.steps = append(s.steps, step)
		if s.unsent < sendBytes {
			continue
		}
		if err := s.send(ctx); err != nil {
			return err
		}
	}
	return nil
}

// send sends what has been bound. pgconn has no call for a named portal, so the messages are put in its buffer, and go
// out ahead of an empty statement. That reports any error of theirs as its own.
func (s *scriptSender) send(ctx context.Context) error {
	if s.unsent == 0 {
		return nil
	}
	s.unsent = 0
	_, err := s.conn.ExecParams(ctx, "", nil, nil, nil, nil).Close()
	return err
}

const portalPrefix = "triggerd_step_"

func portalName(step int) string { return portalPrefix + strconv.Itoa(step) }

// portalQuery makes a step into a SELECT whose WITH clause writes. Only a portal that returns rows can be run by FETCH,
// and only one that writes takes its snapshot when it is run. A plain SELECT would see the store as it was when it was
// bound, without the earlier steps.
func portalQuery(step *sqlstore.Step) string {
	switch {
	case step.IsQuery():
		return `WITH nothing AS (UPDATE triggerd_counters SET last_event = 0 WHERE false) ` + step.SQL
	case len(step.Into) > 1: // It has a RETURNING clause of its own.
		return step.SQL
	case step.Into != nil:
		return `WITH changed AS (` + step.SQL + ` RETURNING 1) SELECT count(*) FROM changed`
	case step.Least > 0:
		return `WITH changed AS (` + step.SQL + ` RETURNING 1) SELECT FROM changed`
	}
	return `WITH changed AS (` + step.SQL + `) SELECT`
}

// runPortals runs the steps from one number to another, and checks each against the list of their least rows. However
// many they are, it has one short answer. PERFORM begins a new command, which lets a step see the last one's rows.
const runPortals = `DO $$ DECLARE portal refcursor; moved bigint; BEGIN
	FOR step IN %[1]d..%[2]d LOOP
		PERFORM;
		portal := '` + portalPrefix + `' || step;
		MOVE FORWARD ALL FROM portal;
		GET DIAGNOSTICS moved = ROW_COUNT;
		IF moved < (CAST('{%[3]s}' AS bigint[]))[step - %[1]d + 1] THEN
			RAISE 'triggerd: a condition of this write does not hold'
				USING ERRCODE = '` + unmetRequirement + `', DETAIL = step;
		END IF;
	END LOOP; END $$;`

// commit runs the steps, and commits.
func (s *scriptSender) commit(ctx context.Context) error {
	if err := s.send(ctx); err != nil {
		return err
	}
	results, err := s.conn.Exec(ctx, s.lastMessage()).ReadAll()
	if err != nil {
		return s.explain(err)
	}
	for _, step := range s.steps {
		if step.Into == nil {
			continue
		}
		for !strings.HasPrefix(results[0].CommandTag.String(), "FETCH") {
			results = results[1:]
		}
		if len(results[0].Rows) == 0 {
			return sql.ErrNoRows
		}
		numbers := make([]int64, len(step.Into))
		if err := parseNumbers(results[0].Rows[0], numbers); err != nil {
			return err
		}
		for i, total := range step.Into {
			*total += numbers[i]
		}
		results = results[1:]
	}
	return nil
}

// maxMoves is the most steps that may each have an answer of their own, which is quicker than runPortals.
const maxMoves = 100

func (s *scriptSender) lastMessage() string {
	var text strings.Builder
	for next := 0; next < len(s.steps); {
		first := next
		var least []string
		for ; next < len(s.steps) && s.needsLoop(&s.steps[next]); next++ {
			least = append(least, strconv.Itoa(s.steps[next].Least))
		}
		switch {
		case next > first:
			fmt.Fprintf(&text, runPortals, first, next-1, strings.Join(least, ","))
			continue
		case s.steps[next].Into != nil:
			text.WriteString("FETCH ALL FROM " + portalName(next) + ";")
		default:
			text.WriteString("MOVE ALL FROM " + portalName(next) + ";")
		}
		next++
	}
	return text.String() + "COMMIT"
}

func (s *scriptSender) needsLoop(step *sqlstore.Step) bool {
	return step.Into == nil && (step.Least > 0 || len(s.steps) > maxMoves)
}

// explain returns the refusal of the step that err is about, or else err.
func (s *scriptSender) explain(err error) error {
	if unmet, ok := errors.AsType[*pgconn.PgError](err); ok && unmet.Code == unmetRequirement {
		step, parseErr := strconv.Atoi(unmet.Detail)
		if parseErr == nil && step >= 0 && step < len(s.steps) && s.steps[step].Refusal != nil {
			return s.steps[step].Refusal
		}
	}
	return err
}

func parseNumbers(columns [][]byte, into []int64) (err error) {
	for i := range into {
		if into[i], err = strconv.ParseInt(string(columns[i]), 10, 64); err != nil {
			return err
		}
	}
	return nil
}
