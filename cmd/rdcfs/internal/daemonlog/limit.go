package daemonlog

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// Any user of a mount can make requests fail, and so each message has a budget.
const (
	burst        = 100
	refillTime   = time.Minute // for one more line
	maxValueSize = 8 << 10
)

// limiter passes on no more lines of a message than its budget allows.
type limiter struct {
	slog.Handler
	*budgets
}

type budgets struct {
	mu        sync.Mutex
	byMessage map[string]*budget
}

type budget struct {
	fullAt  time.Time // when it will allow a whole burst again
	dropped int
}

func limited(h slog.Handler) *slog.Logger {
	return slog.New(limiter{h, &budgets{byMessage: map[string]*budget{}}})
}

// spend reports whether a line may be written, and how many were dropped before it.
func (all *budgets) spend(message string, now time.Time) (dropped int, ok bool) {
	all.mu.Lock()
	defer all.mu.Unlock()
	b := all.byMessage[message]
	if b == nil {
		b = &budget{}
		all.byMessage[message] = b
	}
	if b.fullAt.Before(now) {
		b.fullAt = now
	}
	if b.fullAt.Sub(now) > (burst-1)*refillTime {
		b.dropped++
		return 0, false
	}
	dropped = b.dropped
	b.fullAt, b.dropped = b.fullAt.Add(refillTime), 0
	return dropped, true
}

func (l limiter) Handle(ctx context.Context, r slog.Record) error {
	dropped, ok := l.spend(r.Message, r.Time)
	if !ok {
		return nil
	}
	line := slog.NewRecord(r.Time, r.Level, r.Message, r.PC)
	r.Attrs(func(a slog.Attr) bool {
		if text := a.Value.String(); len(text) > maxValueSize {
			a.Value = slog.StringValue(text[:maxValueSize] + "...")
		}
		line.AddAttrs(a)
		return true
	})
	if dropped > 0 {
		line.AddAttrs(slog.Int("similar_dropped", dropped))
	}
	return l.Handler.Handle(ctx, line)
}

func (l limiter) WithAttrs(attrs []slog.Attr) slog.Handler {
	return limiter{l.Handler.WithAttrs(attrs), l.budgets}
}

func (l limiter) WithGroup(name string) slog.Handler {
	return limiter{l.Handler.WithGroup(name), l.budgets}
}
