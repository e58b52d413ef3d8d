package bucket

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/hex"
	"errors"
	"io"
	"iter"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// Traffic counts a client's requests, each try on its own, and their payload.
type Traffic struct{ Requests, Uploaded, Downloaded atomic.Int64 }

// Client is a backend with retries and a limit on its uploads.
type Client struct {
	Backend Backend
	// Patience is how long a request is tried again.
	Patience time.Duration
	// Silence, if not 0, is how long a try may stall, in place of the usual times.
	Silence time.Duration
	Limit   *rate.Limiter // of bytes; may be nil
	Traffic []*Traffic
}

// Burst is small, since a limit that bursts still chokes a line.
const Burst = 16 << 10

func (c Client) count(counter func(*Traffic) *atomic.Int64, n int) {
	for _, t := range c.Traffic {
		counter(t).Add(int64(n))
	}
}

// Make creates the bucket or the directory.
func (c Client) Make(ctx context.Context) error {
	return c.retry(ctx, c.silence(true), c.Backend.Make)
}

// Put stores an object.
func (c Client) Put(ctx context.Context, name string, content []byte) error {
	return c.put(ctx, name, content, false)
}

// PutNew fails with ErrExists if the name is taken, perhaps by its own earlier try.
func (c Client) PutNew(ctx context.Context, name string, content []byte) error {
	return c.put(ctx, name, content, true)
}

func (c Client) put(ctx context.Context, name string, content []byte, onlyIfAbsent bool) error {
	upload := Upload{Size: int64(len(content)), MD5: md5.Sum(content), OnlyIfAbsent: onlyIfAbsent}
	err := c.retry(ctx, c.silence(true), func(ctx context.Context) error {
		var body io.Reader = bytes.NewReader(content)
		if c.Limit != nil && c.Limit.Limit() != rate.Inf {
			body = throttled{ctx, body, c.Limit}
		}
		upload.Body = progressReader{ctx, body}
		return c.Backend.Put(ctx, name, upload)
	})
	if err == nil {
		c.count(func(t *Traffic) *atomic.Int64 { return &t.Uploaded }, len(content))
	}
	return err
}

type throttled struct {
	ctx   context.Context
	body  io.Reader
	limit *rate.Limiter
}

func (t throttled) Read(p []byte) (int, error) {
	n, err := t.body.Read(p[:min(len(p), Burst)])
	pauseWatch(t.ctx)
	if waitErr := t.limit.WaitN(t.ctx, n); waitErr != nil {
		return 0, waitErr
	}
	return n, err
}

// Get fills buf from an offset on, and returns less only at the object's end.
func (c Client) Get(ctx context.Context, name string, offset int64, buf []byte) (content []byte, err error) {
	err = c.retry(ctx, c.silence(false), func(ctx context.Context) error {
		n, err := c.Backend.Get(ctx, name, offset, buf)
		c.count(func(t *Traffic) *atomic.Int64 { return &t.Downloaded }, n)
		content = buf[:n]
		return err
	})
	return content, err
}

// Holds reports whether a listed object has the given content. That it exists is
// no proof: a server may have kept the start of one that was cut off. If it is
// thorough, or the server does not say so, it downloads the object: a server
// that encrypts objects gives sums that only look like MD5s.
func (c Client) Holds(ctx context.Context, object Object, content []byte, thorough bool) (bool, error) {
	if object.Size != int64(len(content)) {
		return false, nil
	} else if !thorough && object.MD5 != "" {
		if sum := md5.Sum(content); object.MD5 == hex.EncodeToString(sum[:]) {
			return true, nil
		}
	}
	stored, err := c.Get(ctx, object.Name, 0, make([]byte, len(content)))
	if errors.Is(err, ErrNoObject) {
		return false, nil
	}
	return bytes.Equal(stored, content), err
}

// List yields the objects, in order, whose names start with prefix and come after another.
func (c Client) List(ctx context.Context, prefix, after string) iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) {
		for more := true; more; {
			var page []Object
			err := c.retry(ctx, c.silence(false), func(ctx context.Context) (err error) {
				page, err = c.Backend.List(ctx, prefix, after)
				return err
			})
			if err != nil {
				yield(Object{}, err)
				return
			}
			for _, object := range page {
				if after = max(after, object.Name); !yield(object, nil) {
					return
				}
			}
			more = len(page) == pageSize
		}
	}
}

// Delete removes an object, unless it is gone already.
func (c Client) Delete(ctx context.Context, name string) error {
	return c.retry(ctx, c.silence(false), func(ctx context.Context) error { return c.Backend.Delete(ctx, name) })
}
