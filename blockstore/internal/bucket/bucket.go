// Package bucket puts, gets, lists and deletes whole objects, in S3-compatible
// storage or in a directory.
package bucket

import (
	"context"
	"crypto/md5"
	"errors"
	"io"
	"time"
)

// Errors to match with errors.Is. Trying again does not help with any of them.
var (
	ErrNoObject = errors.New("no such object")
	ErrNoBucket = errors.New("no such bucket or directory")
	ErrExists   = errors.New("the object exists")
	// ErrUnconditional says that a server refuses the condition of a Put.
	ErrUnconditional = errors.New("the server has no conditional writes")
	// ErrRefused stands for any other answer that will not change.
	ErrRefused = errors.New("refused")
)

// Object describes a stored object.
type Object struct {
	Name string
	Size int64
	Time time.Time // by the server's clock
	// MD5 is what the server says of its content, in hex, if anything.
	MD5 string
}

// Upload is the content of a Put.
type Upload struct {
	Body         io.Reader
	Size         int64
	MD5          [md5.Size]byte
	OnlyIfAbsent bool
}

// pageSize is the most objects that one List returns.
const pageSize = 1000

// Backend makes one request for each call. Names have slashes between their parts.
type Backend interface {
	// Make creates the bucket or the directory.
	Make(ctx context.Context) error
	// Put stores an object whole or not at all.
	Put(ctx context.Context, name string, upload Upload) error
	// Get fills buf from an offset on, and returns less only at the object's end.
	Get(ctx context.Context, name string, offset int64, buf []byte) (int, error)
	// List returns the first objects, in order, whose names start with prefix and come after another.
	List(ctx context.Context, prefix, after string) ([]Object, error)
	// Delete succeeds for an object that is gone already.
	Delete(ctx context.Context, name string) error
}
