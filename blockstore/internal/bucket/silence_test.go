package bucket

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket/buckettest"
)

func serverWithObject(t *testing.T) (*buckettest.Server, Client) {
	server := buckettest.New(t)
	c := connect(t, server.Address)
	expect(t, c.Make(t.Context()), nil)
	expect(t, c.Put(t.Context(), "name", []byte("content")), nil)
	return server, c
}

func get(t *testing.T, c Client, name string) error {
	_, err := c.Get(t.Context(), name, 0, make([]byte, 7))
	return err
}

func TestOnlyS3ItselfSaysThatAnObjectIsMissing(t *testing.T) {
	server, c := serverWithObject(t)
	expect(t, get(t, c, "other"), ErrNoObject)
	c.Patience = 0
	for _, page := range []string{"", "404 page not found", "<html><body>Not Found</body></html>", "<Error></Error>"} {
		server.Behave(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { http.Error(w, page, http.StatusNotFound) })
		expect(t, get(t, c, "name"), ErrUnreachable)
		expect(t, c.Delete(t.Context(), "name"), ErrUnreachable)
		for _, err := range c.List(t.Context(), "", "") {
			expect(t, err, ErrUnreachable)
		}
	}
}

func TestASumThatIsNoMD5DoesNotHideAnObject(t *testing.T) {
	_, c := serverWithObject(t)
	object := Object{Name: "name", Size: 7, MD5: strings.Repeat("ab", 16)}
	for content, want := range map[string]bool{"content": true, "another": false} {
		if held, err := c.Holds(t.Context(), object, []byte(content), false); held != want || err != nil {
			t.Errorf("%s: got %v, %v", content, held, err)
		}
	}
}

func TestATryThatStallsIsFollowedByAnother(t *testing.T) {
	t.Parallel()
	server, c := serverWithObject(t)
	c.Patience, c.Silence = time.Millisecond, time.Second
	var stalled atomic.Bool
	server.Behave(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if stalled.Swap(true) {
			next.ServeHTTP(w, r)
		} else {
			<-r.Context().Done()
		}
	})
	expect(t, get(t, c, "name"), nil)
}

func TestTheLastTryComesWhenPatienceEnds(t *testing.T) {
	t.Parallel()
	c := Client{Patience: 500 * time.Millisecond}
	back := time.Now().Add(c.Patience)
	expect(t, c.retry(t.Context(), time.Minute, func(context.Context) error {
		if time.Now().Before(back) {
			return errors.New("away")
		}
		return nil
	}), nil)
}

// To open a FIFO that has no writer is to wait as on a hung mount.
func TestASilentDirectoryIsGivenUp(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	expect(t, syscall.Mkfifo(dir+"/name", 0o600), nil)
	c := connect(t, dir)
	c.Patience, c.Silence = 0, time.Millisecond
	stuck := &c.Backend.(*detached).stuck
	for range 2 * maxStuck {
		expect(t, get(t, c, "name"), ErrUnreachable)
	}
	if stuck.Load() > maxStuck {
		t.Errorf("%d calls are waiting", stuck.Load())
	}
	writer, err := os.OpenFile(dir+"/name", os.O_RDWR, 0)
	expect(t, err, nil)
	for stuck.Load() > 0 {
		time.Sleep(time.Millisecond)
	}
	expect(t, writer.Close(), nil)
	c.Silence = 0
	expect(t, get(t, c, "other"), ErrNoObject)
}

// lateDirectory starts a Put when it is told to, and says how that ended.
type lateDirectory struct {
	directory
	start chan struct{}
	ended chan error
}

func (d lateDirectory) Put(ctx context.Context, name string, upload Upload) error {
	<-d.start
	d.ended <- d.directory.Put(ctx, name, upload)
	return nil
}

func TestAnUploadThatWasGivenUpLeavesNoObject(t *testing.T) {
	late := lateDirectory{directory(t.TempDir()), make(chan struct{}), make(chan error)}
	c := Client{Backend: &detached{backend: late}, Silence: 100 * time.Millisecond}
	expect(t, c.Put(t.Context(), "name", bytes.Repeat([]byte("x"), 100)), ErrUnreachable)
	close(late.start)
	expect(t, <-late.ended, context.Canceled)
	if _, names := list(t, connect(t, string(late.directory)), "", ""); len(names) > 0 {
		t.Errorf("it lists %v", names)
	}
}
