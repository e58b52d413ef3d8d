// Package fault is the error that every decoder returns for bad input.
package fault

import (
	"errors"
	"fmt"
)

// ErrCorrupt is the sentinel that every Error matches.
var ErrCorrupt = errors.New("corrupt input")

// Reasons that several decoders share.
const (
	Truncated = "the data ends too soon"
	TooLong   = "the block decodes to too many bytes"
	Trailing  = "more data follows the end"
)

// Error says where and why coded data stopped making sense.
type Error struct {
	Offset int64
	Reason string
}

// At returns an Error for the given offset in the coded data.
func At[T int | int64](offset T, reason string) error {
	return &Error{Offset: int64(offset), Reason: reason}
}

func (e *Error) Error() string {
	return fmt.Sprintf("%v at byte %d: %s", ErrCorrupt, e.Offset, e.Reason)
}

func (e *Error) Unwrap() error { return ErrCorrupt }

// Shift moves an Error's offset from a part of the input to the whole, in which
// that part starts at start. Other errors pass unchanged.
func Shift(err error, start int64) error {
	if e, ok := errors.AsType[*Error](err); ok {
		return At(start+e.Offset, e.Reason)
	}
	return err
}
