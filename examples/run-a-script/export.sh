#!/bin/sh
# Usage: export.sh TENANT FORMAT. The whole event is also on standard input, as JSON.
case $2 in
csv | json) echo "exported $1 as $2" ;;
*)
  echo "unknown format $2" >&2
  exit 1
  ;;
esac
