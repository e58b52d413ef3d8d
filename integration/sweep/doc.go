// Package sweep looks for ways to lose data. Each of its five sweeps runs every
// job in one kind of trouble, and one judge then holds what is left against the
// jobs' exit statuses. It uses only the built program and the public packages.
//
// The jobs are in jobs_test.go, and the judge in judge_test.go. The test process
// chooses the cases, and runs each as a copy of itself in a sandbox.
package sweep
