package bucket

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
)

// detached lets the caller of a backend give up a system call that does not return, as on a hung NFS mount.
type detached struct {
	backend Backend
	stuck   atomic.Int64 // calls that were given up and have not returned
}

// maxStuck bounds the threads that a hung filesystem takes.
const maxStuck = 64

var errStuck = errors.New("earlier requests are still waiting for it")

func detach[T any](ctx context.Context, d *detached, call func() (T, error)) (T, error) {
	var none, result T
	if err := ctx.Err(); err != nil {
		return none, err
	} else if d.stuck.Load() >= maxStuck {
		return none, errStuck
	}
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		result, err = call()
	}()
	select {
	case <-done:
		return result, err
	case <-ctx.Done():
		d.stuck.Add(1)
		go func() {
			<-done
			d.stuck.Add(-1)
		}()
		return none, ctx.Err()
	}
}

func (d *detached) run(ctx context.Context, call func() error) error {
	_, err := detach(ctx, d, func() (struct{}, error) { return struct{}{}, call() })
	return err
}

func (d *detached) Make(ctx context.Context) error {
	return d.run(ctx, func() error { return d.backend.Make(ctx) })
}

func (d *detached) Put(ctx context.Context, name string, upload Upload) error {
	body := &loan{reader: upload.Body}
	defer body.end()
	upload.Body = body
	return d.run(ctx, func() error { return d.backend.Put(ctx, name, upload) })
}

// loan keeps a call that was given up from reading memory that its caller has used again.
type loan struct {
	mu     sync.Mutex
	reader io.Reader
}

func (l *loan) Read(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.reader == nil {
		return 0, context.Canceled
	}
	return l.reader.Read(p)
}

func (l *loan) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.reader = nil
}

// Get reads in steps, each into memory of its own, which a call that was given up may keep.
func (d *detached) Get(ctx context.Context, name string, offset int64, buf []byte) (done int, err error) {
	const step = 1 << 20
	own := make([]byte, min(len(buf), step))
	for {
		part, at := own[:min(len(own), len(buf)-done)], offset+int64(done)
		n, err := detach(ctx, d, func() (int, error) { return d.backend.Get(ctx, name, at, part) })
		done += copy(buf[done:], part[:n])
		if err != nil || n < len(part) || done == len(buf) {
			return done, err
		}
		noteProgress(ctx)
	}
}

func (d *detached) List(ctx context.Context, prefix, after string) ([]Object, error) {
	return detach(ctx, d, func() ([]Object, error) { return d.backend.List(ctx, prefix, after) })
}

func (d *detached) Delete(ctx context.Context, name string) error {
	return d.run(ctx, func() error { return d.backend.Delete(ctx, name) })
}
