//go:build !unix

package main

import "os"

// peakRSS is unknown on this system, and the report says so.
func peakRSS(*os.ProcessState) int64 { return 0 }
