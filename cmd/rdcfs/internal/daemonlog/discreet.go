package daemonlog

import (
	"errors"
	"log/slog"
	"path/filepath"
	"strings"
	"syscall"
)

// discreet keeps out of a log whatever could hold a name, while the store is
// encrypted. It lists what may pass, so that a new message cannot leak.
func (to Destination) discreet(_ []string, a slog.Attr) slog.Attr {
	if to.Encrypted == nil || !to.Encrypted() {
		return a
	}
	switch a.Value.Kind() {
	case slog.KindInt64, slog.KindUint64, slog.KindTime, slog.KindDuration, slog.KindBool:
		return a
	default:
	}
	if a.Key == slog.LevelKey || a.Key == slog.MessageKey || a.Key == "segment" {
		return a
	}
	if err, ok := a.Value.Any().(error); ok {
		if errno, ok := errors.AsType[syscall.Errno](err); ok {
			return slog.String(a.Key, errno.Error())
		}
	}
	return slog.Attr{}
}

// inStore reports whether the log's file, which exists, lies in the store.
func (to Destination) inStore() bool {
	resolve := func(path string) string {
		path, _ = filepath.Abs(path)
		path, _ = filepath.EvalSymlinks(path)
		return path
	}
	store := resolve(to.Store)
	return to.Store != "" && store != "" && strings.HasPrefix(resolve(to.File), store+"/")
}
