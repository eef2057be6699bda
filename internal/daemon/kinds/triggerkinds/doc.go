// Package triggerkinds holds the keys of each built-in kind of trigger, one to a file. docs/development.md says how to
// add one.
package triggerkinds
