package airflow

import (
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// uriParts splits any text that has a scheme, as leniently as Python does.
var uriParts = regexp.MustCompile(`(?s)^([A-Za-z][A-Za-z0-9+.-]*):(?://([^/?#]*@)?([^/?#]*))?([^?#]*)(?:\?([^#]*))?`)

// Airflow's providers rename these schemes, and add these ports.
var (
	schemeAliases = map[string]string{"postgresql": "postgres", "mariadb": "mysql", "gcs": "gs"}
	defaultPorts  = map[string]string{"postgres": ":5432", "mysql": ":3306", "mssql": ":1433", "trino": ":8080"}
)

// An assetURI is a URI without what Airflow changes when it stores a DAG's asset. Two that are equal name one asset.
type assetURI struct{ scheme, user, host, path, query string }

func parseAssetURI(text string) assetURI {
	parts := uriParts.FindStringSubmatch(text)
	// Airflow leaves schemes that begin with "x-" alone.
	if parts == nil || strings.HasPrefix(strings.ToLower(text), "x-") {
		return assetURI{path: text}
	}
	u := assetURI{scheme: strings.ToLower(parts[1]), user: parts[2], path: strings.TrimRight(parts[4], "/")}
	if alias, renamed := schemeAliases[u.scheme]; renamed {
		u.scheme = alias
	}
	u.host = strings.TrimSuffix(parts[3], defaultPorts[u.scheme])
	if strings.Contains(u.user, ":") { // A password goes, and its user with it.
		u.user = ""
	}
	query, err := url.ParseQuery(parts[5])
	if err != nil {
		u.query = parts[5]
		return u
	}
	for name, values := range query {
		query[name] = slices.DeleteFunc(slices.Sorted(slices.Values(values)), func(value string) bool { return value == "" })
	}
	u.query = query.Encode()
	return u
}

// pattern is a search that finds the URI in any of its spellings, and perhaps others too.
func (u assetURI) pattern() string { return u.host + "%" + u.path }

// withoutPassword returns a URI as it may be shown.
func withoutPassword(text string) string {
	if parts := uriParts.FindStringSubmatch(text); parts != nil && strings.Contains(parts[2], ":") {
		return strings.Replace(text, parts[2], "", 1)
	}
	return text
}
