// Package integration tests the built program from outside, on real mounts.
package integration
