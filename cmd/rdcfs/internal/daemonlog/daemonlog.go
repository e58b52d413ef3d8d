// Package daemonlog sends the daemon's log where its user will look for it.
package daemonlog

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"log/syslog"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Destination lists the places for a log. The first that is set wins, with
// syslog before Store.
type Destination struct {
	File   string
	Stream io.Writer
	// Store gets the warnings and errors, in a file named log, on a system without syslog.
	Store string
	// ReadOnly says that no log may be made in Store.
	ReadOnly bool
	// Encrypted reports whether Store is, once that is known. A log inside it then shows no names.
	Encrypted func() bool
}

// Log is an open log.
type Log struct {
	*slog.Logger
	// CrashFile is where the runtime should write its last words, or nil.
	CrashFile *os.File
	closer    io.Closer
}

const appendFlags = os.O_WRONLY | os.O_APPEND | os.O_CREATE

// isAnothers reports whether this process is root, and a directory some other user's.
func isAnothers(dir string) bool {
	var st unix.Stat_t
	return os.Geteuid() == 0 && unix.Stat(dir, &st) == nil && st.Uid != 0
}

// openLog follows no link that another user may have left for root.
func openLog(path string) (*os.File, error) {
	if !isAnothers(filepath.Dir(path)) {
		return os.OpenFile(path, appendFlags, 0o600)
	}
	file, err := os.OpenFile(path, appendFlags|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	if st := (unix.Stat_t{}); unix.Fstat(int(file.Fd()), &st) != nil || st.Nlink > 1 {
		return nil, errors.Join(fmt.Errorf("%s is a link in another user's directory", path), file.Close())
	}
	return file, nil
}

// Open opens a log.
func Open(to Destination) (*Log, error) {
	if to.File != "" {
		file, err := openLog(to.File)
		if err != nil {
			return nil, fmt.Errorf("the log: %w", err)
		}
		options := &slog.HandlerOptions{}
		if to.inStore() {
			options.ReplaceAttr = to.discreet
		}
		return &Log{Logger: limited(slog.NewTextHandler(file, options)), CrashFile: file, closer: file}, nil
	}
	if to.Stream != nil {
		return &Log{Logger: limited(slog.NewTextHandler(to.Stream, nil))}, nil
	}
	if system, err := syslog.New(syslog.LOG_DAEMON|syslog.LOG_INFO, "rdcfs"); err == nil {
		handler := slog.NewTextHandler(syslogWriter{system}, &slog.HandlerOptions{ReplaceAttr: dropTime})
		return &Log{Logger: limited(handler), closer: system}, nil
	}
	if to.Store == "" || to.ReadOnly {
		return &Log{Logger: slog.New(slog.DiscardHandler)}, nil
	}
	store, err := filepath.Abs(to.Store)
	handler := slog.NewTextHandler(cappedFile(filepath.Join(store, "log")), &slog.HandlerOptions{Level: slog.LevelWarn, ReplaceAttr: to.discreet})
	return &Log{Logger: limited(handler)}, err
}

// Close closes the log.
func (l *Log) Close() error {
	if l.closer == nil {
		return nil
	}
	return l.closer.Close()
}

func dropTime(groups []string, a slog.Attr) slog.Attr {
	if a.Key == slog.TimeKey && len(groups) == 0 {
		return slog.Attr{}
	}
	return a
}

// syslogWriter gives each line the priority of the level that it starts with.
type syslogWriter struct{ system *syslog.Writer }

func (w syslogWriter) Write(line []byte) (int, error) {
	send := w.system.Info
	if bytes.HasPrefix(line, []byte("level=ERROR")) {
		send = w.system.Err
	} else if bytes.HasPrefix(line, []byte("level=WARN")) {
		send = w.system.Warning
	}
	return len(line), send(string(line))
}

// cappedFile is the path of a log that is made when first needed, and moved
// aside to PATH.old when it has grown to maxSize.
type cappedFile string

const maxSize = 256 << 10

func (path cappedFile) Write(line []byte) (int, error) {
	if isAnothers(filepath.Dir(string(path))) {
		return 0, fs.ErrPermission // the daemon acts as the store's owner only while that is open
	}
	if info, err := os.Stat(string(path)); err == nil && info.Size() >= maxSize {
		if err := os.Rename(string(path), string(path)+".old"); err != nil {
			return 0, err
		}
	}
	file, err := openLog(string(path))
	if err != nil {
		return 0, err
	}
	n, err := file.Write(line)
	return n, errors.Join(err, file.Close())
}
