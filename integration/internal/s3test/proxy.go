package s3test

import (
	"errors"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"sync"
	"sync/atomic"
	"testing/iotest"
	"time"
)

// Fault is what becomes of a request.
type Fault int

// The faults.
const (
	None        Fault = iota
	Unavailable       // it gets a 503
	CutRequest        // the connection ends when half of it has reached the server
	CutReply          // or when half of the reply has reached the client
	LoseReply         // it is carried out, and gets no reply
)

// Traffic is what has passed a proxy, without the headers.
type Traffic struct{ Requests, Uploaded, Downloaded int64 }

// Proxy stands between the clients and the server.
type Proxy struct {
	front  *httptest.Server
	server *httputil.ReverseProxy
	choose atomic.Pointer[func() Fault]

	delay, active                  atomic.Int64
	requests, uploaded, downloaded atomic.Int64
}

func newProxy(address string) *Proxy {
	p := &Proxy{server: &httputil.ReverseProxy{
		// The signature covers the Host header, which therefore stays.
		Rewrite:    func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", address },
		Transport:  &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true, WriteBufferSize: bufferSize},
		ErrorLog:   log.New(io.Discard, "", 0),
		BufferPool: new(buffers),
	}}
	p.front = httptest.NewServer(http.HandlerFunc(p.serve))
	return p
}

const bufferSize = 256 << 10

type buffers struct{ pool sync.Pool }

func (b *buffers) Put(buf []byte) { b.pool.Put(&buf) }

func (b *buffers) Get() []byte {
	if buf, ok := b.pool.Get().(*[]byte); ok {
		return *buf
	}
	return make([]byte, bufferSize)
}

// Endpoint returns the proxy's URL.
func (p *Proxy) Endpoint() string { return p.front.URL }

// Delay holds each request up.
func (p *Proxy) Delay(d time.Duration) { p.delay.Store(int64(d)) }

// Fail has choose decide on each request. With nil, all pass.
func (p *Proxy) Fail(choose func() Fault) { p.choose.Store(&choose) }

// Idle reports whether no request is under way.
func (p *Proxy) Idle() bool { return p.active.Load() == 0 }

// During returns the traffic while work runs.
func (p *Proxy) During(work func()) Traffic {
	requests, uploaded, downloaded := p.requests.Load(), p.uploaded.Load(), p.downloaded.Load()
	work()
	return Traffic{p.requests.Load() - requests, p.uploaded.Load() - uploaded, p.downloaded.Load() - downloaded}
}

func (p *Proxy) serve(w http.ResponseWriter, r *http.Request) {
	p.active.Add(1)
	defer p.active.Add(-1)
	p.requests.Add(1)
	p.uploaded.Add(max(r.ContentLength, 0))
	time.Sleep(time.Duration(p.delay.Load()))
	fault := None
	if choose := p.choose.Load(); choose != nil && *choose != nil {
		fault = (*choose)()
	}
	switch reply := httptest.NewRecorder(); fault {
	case None:
		p.server.ServeHTTP(counted{w, &p.downloaded}, r)
		return
	case Unavailable:
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	case CutRequest:
		if r.ContentLength > 0 {
			r.Body = io.NopCloser(io.MultiReader(io.LimitReader(r.Body, r.ContentLength/2), iotest.ErrReader(errors.New("cut"))))
			p.server.ServeHTTP(reply, r)
		}
	case CutReply:
		p.server.ServeHTTP(reply, r)
		for name, values := range reply.Header() {
			w.Header()[name] = values
		}
		w.WriteHeader(reply.Code)
		if _, err := w.Write(reply.Body.Next(reply.Body.Len() / 2)); err == nil {
			w.(http.Flusher).Flush()
		}
	case LoseReply:
		p.server.ServeHTTP(reply, r)
	}
	panic(http.ErrAbortHandler)
}

type counted struct {
	http.ResponseWriter
	bytes *atomic.Int64
}

func (c counted) Write(p []byte) (int, error) {
	c.bytes.Add(int64(len(p)))
	return c.ResponseWriter.Write(p)
}
