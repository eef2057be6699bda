package airflow

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// limits are what a run's conf or an asset event's extra must keep within. Airflow 3.3 accepts more, and the run then
// fails before its task starts, together with any good asset events that were merged into it.
type limits struct {
	// depth is what the worker's JSON parser allows, less the levels that Airflow puts around the object.
	depth int
	// floatsBecomeIntegers is set where the column is jsonb, which writes 6.022e23 back with all its digits.
	floatsBecomeIntegers bool
}

var (
	confLimits  = limits{depth: 198, floatsBecomeIntegers: true}
	extraLimits = limits{depth: 196}
)

// escape matches each escape of JSON, and a surrogate pair as one.
var escape = regexp.MustCompile(`(?i)\\ud[89ab]..\\ud[c-f]..|\\u....|\\.`)

// members returns those of a JSON object, if Airflow can store it and hand it to a task.
func (l limits) members(data []byte) (map[string]json.RawMessage, error) {
	var members map[string]json.RawMessage
	if json.Unmarshal(data, &members) != nil || members == nil {
		return nil, errors.New("it is not a JSON object, which is what Airflow takes")
	}
	for _, found := range escape.FindAll(data, -1) {
		code := strings.ToLower(string(found))
		if code == `\u0000` || len(code) == len(`\ud800`) && code >= `\ud800` && code <= `\udfff` {
			return nil, errors.New("it has a NUL or half a surrogate pair, which Airflow cannot store")
		}
	}
	return members, l.checkValues(data)
}

// checkValues takes valid JSON.
func (l limits) checkValues(data []byte) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	for depth := 0; ; {
		token, err := decoder.Token()
		if err != nil {
			return err
		}
		switch token {
		case json.Delim('{'), json.Delim('['):
			depth++
		case json.Delim('}'), json.Delim(']'):
			depth--
		}
		number, isNumber := token.(json.Number)
		switch {
		case depth == 0:
			return nil
		case depth > l.depth:
			return fmt.Errorf("it nests more than %d deep, which Airflow cannot hand to a task", l.depth)
		case isNumber && !l.allows(number.String()):
			return fmt.Errorf("the number %.50s is too large for Airflow to hand to a task; send it as a string", number)
		}
	}
}

// allows reports whether a number survives the way to a task, which takes integers from -2^63 to 2^64-1.
func (l limits) allows(number string) bool {
	if !strings.ContainsAny(number, ".eE") {
		_, signedErr := strconv.ParseInt(number, 10, 64)
		_, unsignedErr := strconv.ParseUint(number, 10, 64)
		return signedErr == nil || unsignedErr == nil
	}
	value, err := strconv.ParseFloat(number, 64)
	return err == nil && (!l.floatsBecomeIntegers || value > -(1<<63) && value < 1<<64)
}
