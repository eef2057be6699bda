package airflow

import (
	"encoding/json"
	"errors"
	"regexp"
	"strings"
)

// escape matches each escape of JSON, and a surrogate pair as one.
var escape = regexp.MustCompile(`(?i)\\ud[89ab]..\\ud[c-f]..|\\u....|\\.`)

// storable returns the members of a JSON object, if Airflow's database can hold it. On PostgreSQL that is jsonb, whose
// refusal would come back as a 500 and be waited out for ever.
func storable(data []byte) (map[string]json.RawMessage, error) {
	var members map[string]json.RawMessage
	if json.Unmarshal(data, &members) != nil || members == nil {
		return nil, errors.New("it is not a JSON object, which is what Airflow takes")
	}
	if json.Unmarshal(data, new(any)) != nil {
		return nil, errors.New("it has a number too large for Airflow to store")
	}
	for _, found := range escape.FindAll(data, -1) {
		code := strings.ToLower(string(found))
		if code == `\u0000` || len(code) == len(`\ud800`) && code >= `\ud800` && code <= `\udfff` {
			return nil, errors.New("it has a NUL or half a surrogate pair, which Airflow cannot store")
		}
	}
	return members, nil
}
