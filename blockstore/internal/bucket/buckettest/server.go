// Package buckettest serves S3 from memory, with the quirks of real servers on request.
package buckettest

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
)

// The credentials to give a client. The server checks none.
const (
	KeyID  = "test-key"
	Secret = "test-secret"
)

// Quirk handles a request in place of the server, to which it may pass it on.
type Quirk func(w http.ResponseWriter, r *http.Request, server http.Handler)

// Server listens on 127.0.0.1 until the test ends.
type Server struct {
	// Address is that of a remote in a bucket that has yet to be made.
	Address string

	quirk atomic.Pointer[Quirk]
	clock clock
}

type clock struct{ ahead atomic.Int64 }

func (c *clock) Now() time.Time                  { return time.Now().UTC().Add(time.Duration(c.ahead.Load())) }
func (c *clock) Since(t time.Time) time.Duration { return c.Now().Sub(t) }

// New starts a server.
func New(t testing.TB) *Server {
	s := new(Server)
	fake := gofakes3.New(s3mem.New(s3mem.WithTimeSource(&s.clock)), gofakes3.WithTimeSource(&s.clock), gofakes3.WithTimeSkewLimit(0)).Server()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if quirk := s.quirk.Load(); quirk != nil && *quirk != nil {
			(*quirk)(w, r, fake)
		} else {
			fake.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	s.Address = "s3://bucket/some/prefix?endpoint=" + server.URL
	return s
}

// Behave gives the server a quirk, or with nil takes it away.
func (s *Server) Behave(quirk Quirk) { s.quirk.Store(&quirk) }

// Advance sets the server's clock forward.
func (s *Server) Advance(d time.Duration) { s.clock.ahead.Add(int64(d)) }

// Refuse answers with an error of S3's.
func Refuse(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code><Message>as the test wants</Message></Error>", code)
}

// Down answers nothing but 503.
func Down(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
	Refuse(w, http.StatusServiceUnavailable, "SlowDown")
}

// IgnoreConditions overwrites an object whatever the request says.
func IgnoreConditions(w http.ResponseWriter, r *http.Request, server http.Handler) {
	r.Header.Del("If-None-Match")
	server.ServeHTTP(w, r)
}

// RefuseConditions answers a conditional write with 501.
func RefuseConditions(w http.ResponseWriter, r *http.Request, server http.Handler) {
	if r.Header.Get("If-None-Match") != "" {
		Refuse(w, http.StatusNotImplemented, "NotImplemented")
		return
	}
	server.ServeHTTP(w, r)
}

// RefuseDeletes is a bucket under object lock.
func RefuseDeletes(w http.ResponseWriter, r *http.Request, server http.Handler) {
	if r.Method == http.MethodDelete {
		Refuse(w, http.StatusForbidden, "AccessDenied")
		return
	}
	server.ServeHTTP(w, r)
}

// KeepHalf stores the first half of an upload, and hangs up.
func KeepHalf(_ http.ResponseWriter, r *http.Request, server http.Handler) {
	content, _ := io.ReadAll(r.Body) // less of it serves as well
	content = content[:len(content)/2]
	r.Body, r.ContentLength = io.NopCloser(bytes.NewReader(content)), int64(len(content))
	r.Header.Set("Content-Length", strconv.Itoa(len(content)))
	r.Header.Del("Content-Md5")
	LoseReply(nil, r, server)
}

// LoseReply does what is asked, and hangs up.
func LoseReply(_ http.ResponseWriter, r *http.Request, server http.Handler) {
	server.ServeHTTP(httptest.NewRecorder(), r)
	panic(http.ErrAbortHandler)
}
