package control

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
)

// Failure is an error in a form that crosses to another process, where errors.Is finds the same in it.
type Failure struct {
	Message string
	Errno   syscall.Errno // set if the error is just that
	// Matches names the sentinels that the error is, apart from its causes.
	Matches []string
	Causes  []Failure
}

// sentinelName is the same for one sentinel in every process, so none has to be registered.
func sentinelName(err error) string { return fmt.Sprintf("%T %v", err, err) }

// Describe takes an error apart. An error's own Is method cannot cross, so it is asked about each of claimed.
func Describe(err error, claimed ...error) Failure {
	f := Failure{Message: err.Error(), Matches: []string{sentinelName(err)}}
	var causes []error
	switch err := err.(type) { //nolint:errorlint // this is the unwrapping
	case syscall.Errno:
		return Failure{Message: f.Message, Errno: err}
	case interface{ Unwrap() []error }:
		causes = err.Unwrap()
	case interface{ Unwrap() error }:
		causes = []error{err.Unwrap()}
	}
	for _, sentinel := range claimed {
		if errors.Is(err, sentinel) {
			f.Matches = append(f.Matches, sentinelName(sentinel))
		}
	}
	for _, cause := range causes {
		if cause != nil {
			f.Causes = append(f.Causes, Describe(cause, claimed...))
		}
	}
	return f
}

// Err puts the error together again.
func (f Failure) Err() error {
	if f.Errno != 0 {
		return f.Errno
	}
	e := &relayedError{message: f.Message, matches: f.Matches}
	for _, cause := range f.Causes {
		e.causes = append(e.causes, cause.Err())
	}
	return e
}

type relayedError struct {
	message string
	matches []string
	causes  []error
}

func (e *relayedError) Error() string        { return e.message }
func (e *relayedError) Unwrap() []error      { return e.causes }
func (e *relayedError) Is(target error) bool { return slices.Contains(e.matches, sentinelName(target)) }
