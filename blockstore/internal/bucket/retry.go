package bucket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"
)

// ErrUnreachable says that a request has kept failing in ways that may pass.
var ErrUnreachable = errors.New("the remote does not answer")

// A try is given up when nothing has moved for this long. The short one is for
// a client whose patience is under the long one, unless it has to wait for a flush.
const shortSilence, longSilence = 15 * time.Second, time.Minute

func (c Client) silence(writes bool) time.Duration {
	if writes || c.Patience >= longSilence {
		return cmp.Or(c.Silence, longSilence)
	}
	return cmp.Or(c.Silence, shortSilence)
}

func isLasting(err error) bool {
	lasting := []error{ErrNoObject, ErrNoBucket, ErrExists, ErrUnconditional, ErrRefused}
	return slices.ContainsFunc(lasting, func(target error) bool { return errors.Is(err, target) })
}

// retry makes its last try when its patience ends, and a second one however long the first took.
func (c Client) retry(ctx context.Context, silence time.Duration, request func(context.Context) error) error {
	delays := &backoff.ExponentialBackOff{
		InitialInterval: 20 * time.Millisecond, RandomizationFactor: 0.5, Multiplier: 2, MaxInterval: 8 * time.Second,
	}
	end := time.Now().Add(c.Patience)
	for tries := 1; ; tries++ {
		c.count(func(t *Traffic) *atomic.Int64 { return &t.Requests }, 1)
		err := watch(ctx, silence, request)
		left := time.Until(end)
		switch {
		case err == nil || isLasting(err):
			return err
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case left <= 0 && (tries > 1 || c.Patience == 0):
			// Not wrapped, since an errno in it says nothing of the store's own disk.
			return fmt.Errorf("%w: %s", ErrUnreachable, err.Error())
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(min(delays.NextBackOff(), left)):
		}
	}
}

// watchdog limits how long a try stalls, and not how long it takes.
type watchdog struct {
	timer   *time.Timer
	silence time.Duration
}

type watchdogKey struct{}

func watch(ctx context.Context, silence time.Duration, request func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	dog := watchdog{time.AfterFunc(silence, func() { cancel(fmt.Errorf("it has been silent for %v", silence)) }), silence}
	defer dog.timer.Stop()
	err := request(context.WithValue(ctx, watchdogKey{}, dog))
	if err != nil && !isLasting(err) && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// noteProgress starts the silence of a try afresh.
func noteProgress(ctx context.Context) {
	if dog, ok := ctx.Value(watchdogKey{}).(watchdog); ok && ctx.Err() == nil {
		dog.timer.Reset(dog.silence)
	}
}

// pauseWatch lasts until the next progress. It is for a wait that is not the remote's doing.
func pauseWatch(ctx context.Context) {
	if dog, ok := ctx.Value(watchdogKey{}).(watchdog); ok {
		dog.timer.Stop()
	}
}

// progressReader counts each read as progress, and fails once its try has been given up.
type progressReader struct {
	ctx context.Context
	io.Reader
}

func (r progressReader) Read(p []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	defer noteProgress(r.ctx)
	return r.Reader.Read(p)
}
