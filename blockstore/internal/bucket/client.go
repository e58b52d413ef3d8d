package bucket

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"iter"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"
	"golang.org/x/time/rate"
)

// ErrUnreachable says that a request has kept failing in ways that may pass.
var ErrUnreachable = errors.New("the remote does not answer")

// Traffic counts a client's requests, each try on its own, and their payload.
type Traffic struct{ Requests, Uploaded, Downloaded atomic.Int64 }

// Client is a backend with retries and a limit on its uploads.
type Client struct {
	Backend Backend
	// Patience is how long a request is tried again.
	Patience time.Duration
	Limit    *rate.Limiter // of bytes; may be nil
	Traffic  []*Traffic
}

// Burst is small, since a limit that bursts still chokes a line.
const Burst = 16 << 10

func (c Client) count(counter func(*Traffic) *atomic.Int64, n int) {
	for _, t := range c.Traffic {
		counter(t).Add(int64(n))
	}
}

func (c Client) retry(ctx context.Context, request func() error) error {
	delays := &backoff.ExponentialBackOff{
		InitialInterval: 20 * time.Millisecond, RandomizationFactor: 0.5, Multiplier: 2, MaxInterval: 8 * time.Second,
	}
	var final error
	_, err := backoff.Retry(ctx, func() (struct{}, error) {
		c.count(func(t *Traffic) *atomic.Int64 { return &t.Requests }, 1)
		err := request()
		for _, lasting := range []error{ErrNoObject, ErrNoBucket, ErrExists, ErrUnconditional, ErrRefused} {
			if errors.Is(err, lasting) {
				final, err = err, nil
			}
		}
		return struct{}{}, err
	}, backoff.WithBackOff(delays), backoff.WithMaxElapsedTime(max(c.Patience, 1)))
	if err == nil {
		return final
	} else if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	// Not wrapped, since an errno in it says nothing of the store's own disk.
	return fmt.Errorf("%w: %s", ErrUnreachable, err.Error())
}

// Make creates the bucket or the directory.
func (c Client) Make(ctx context.Context) error {
	return c.retry(ctx, func() error { return c.Backend.Make(ctx) })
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
	err := c.retry(ctx, func() error {
		if upload.Body = bytes.NewReader(content); c.Limit != nil && c.Limit.Limit() != rate.Inf {
			upload.Body = throttled{ctx, upload.Body, c.Limit}
		}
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
	if waitErr := t.limit.WaitN(t.ctx, n); waitErr != nil {
		return 0, waitErr
	}
	return n, err
}

// Get fills buf from an offset on, and returns less only at the object's end.
func (c Client) Get(ctx context.Context, name string, offset int64, buf []byte) (content []byte, err error) {
	err = c.retry(ctx, func() error {
		n, err := c.Backend.Get(ctx, name, offset, buf)
		c.count(func(t *Traffic) *atomic.Int64 { return &t.Downloaded }, n)
		content = buf[:n]
		return err
	})
	return content, err
}

// Holds reports whether a listed object has the given content. That it exists is
// no proof: a server may have kept the start of one that was cut off. If it is
// thorough, or the server does not tell, it downloads the object.
func (c Client) Holds(ctx context.Context, object Object, content []byte, thorough bool) (bool, error) {
	if object.Size != int64(len(content)) {
		return false, nil
	} else if !thorough && object.MD5 != "" {
		sum := md5.Sum(content)
		return object.MD5 == hex.EncodeToString(sum[:]), nil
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
			err := c.retry(ctx, func() (err error) {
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
	return c.retry(ctx, func() error { return c.Backend.Delete(ctx, name) })
}
