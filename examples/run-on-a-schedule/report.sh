#!/bin/sh
# Usage: report.sh TIME. It names the report by that time, so running it twice for one tick is harmless.
echo "report for $1" >"out/report-$1.txt"
