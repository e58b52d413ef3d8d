package fusedev

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	requestHeaderSize, writeHeaderSize, replyHeaderSize = 40, 40, 16

	maxWorkers = 32

	// spinTime is how long the listener looks for a request before it sleeps.
	spinTime = 150 * time.Microsecond
	// stallTime is how long a request may hold up the others before they get another worker.
	stallTime = time.Millisecond
	// backlogRun is how many requests in a row, each found waiting, call for another worker.
	backlogRun = 32
	// bulkSize makes a read or a write worth waking another worker for.
	bulkSize = 128 << 10
)

// The opcodes that the loop tells apart.
const (
	opRead, opWrite      = 15, 16
	opInterrupt, opLseek = 36, 46
)

// loop runs as few workers as keep up. At most one, the listener, waits for a
// request; it answers that itself, and so most requests wake no other thread.
type loop struct {
	device   *Device
	protocol *fuse.ProtocolServer
	spin     bool

	listening atomic.Bool
	taken     atomic.Uint64 // requests so far
	workers   atomic.Int32
	running   sync.WaitGroup
	buffers   buffers
	awake     chan struct{} // tells the watchdog that the listener is no longer asleep
	ended     chan struct{}
	end       sync.Once
	err       error
}

// Serve answers requests until the filesystem is unmounted, and closes the
// device. It calls ready once: when it has agreed on the protocol with the kernel, or has failed to.
func (d *Device) Serve(protocol *fuse.ProtocolServer, ready func()) error {
	l := &loop{
		device: d, protocol: protocol, spin: runtime.NumCPU() > 1,
		awake: make(chan struct{}, 1), ended: make(chan struct{}),
	}
	first, err := l.buffers.take()
	if err != nil {
		defer ready()
		return errors.Join(fmt.Errorf("no memory for requests: %w", err), d.close())
	}
	if n, err := l.listen(first); err == nil {
		l.answer(first, n)
	}
	l.buffers.give(first)
	ready()
	l.running.Go(l.watch)
	l.addWorker(maxWorkers)
	l.running.Wait()
	return errors.Join(l.err, d.close(), l.buffers.free())
}

// addWorker starts a worker unless one is listening, or there are limit already.
func (l *loop) addWorker(limit int32) {
	if l.listening.Load() {
		return
	}
	if l.workers.Add(1) > limit {
		l.workers.Add(-1)
		return
	}
	l.running.Go(func() {
		defer l.workers.Add(-1)
		// Without memory for another buffer, the workers that have one must do.
		if b, err := l.buffers.take(); err == nil {
			l.work(b)
			l.buffers.give(b)
		}
	})
}

// watch adds a worker whenever all are stuck, in a sync or on a slow disk.
func (l *loop) watch() {
	for seen := uint64(0); ; {
		select {
		case <-l.ended:
			return
		case <-l.awake:
		}
		for {
			time.Sleep(stallTime)
			taken := l.taken.Load()
			if taken == seen && (l.listening.Load() || l.hasEnded()) {
				break
			} else if taken == seen {
				l.addWorker(maxWorkers)
			}
			seen = taken
		}
	}
}

func (l *loop) work(b buffer) {
	for backlog := 0; ; backlog++ {
		n, err := unix.Read(l.device.fd, b.request())
		if errors.Is(err, unix.EAGAIN) {
			if l.listening.Swap(true) {
				return
			}
			n, err = l.listen(b)
			l.listening.Store(false)
			backlog = 0
		}
		switch {
		case errors.Is(err, unix.EINTR) || errors.Is(err, unix.ENOENT):
			continue // the request was taken back
		case err != nil || n < requestHeaderSize:
			l.stop(err)
			return
		}
		l.taken.Add(1)
		select {
		case l.awake <- struct{}{}:
		default:
		}
		if backlog == backlogRun {
			l.addWorker(int32(runtime.NumCPU()))
			backlog = 0
		}
		l.answer(b, n)
	}
}

// listen waits for a request.
func (l *loop) listen(b buffer) (int, error) {
	for start := time.Now(); ; {
		if l.spin && time.Since(start) < spinTime {
			// The caller may need this very core to make its next request.
			_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		} else if _, err := unix.Poll([]unix.PollFd{{Fd: int32(l.device.fd), Events: unix.POLLIN}}, -1); err != nil && !errors.Is(err, unix.EINTR) {
			return 0, err
		}
		if n, err := unix.Read(l.device.fd, b.request()); !errors.Is(err, unix.EAGAIN) {
			return n, err
		}
	}
}

func (l *loop) stop(err error) {
	l.end.Do(func() {
		if !errors.Is(err, unix.ENODEV) {
			l.err = fmt.Errorf("reading from /dev/fuse: %w", cmp.Or(err, io.ErrUnexpectedEOF))
		}
		close(l.ended)
	})
}

func (l *loop) hasEnded() bool {
	select {
	case <-l.ended:
		return true
	default:
		return false
	}
}

func (l *loop) answer(b buffer, n int) {
	request := b.request()[:n]
	switch binary.NativeEndian.Uint32(request[4:]) {
	case opInterrupt:
		return // requests are short, and a change should not stop halfway
	case opRead, opWrite:
		if size := binary.NativeEndian.Uint32(request[requestHeaderSize+16:]); size >= bulkSize {
			l.addWorker(maxWorkers)
		}
	case opLseek:
		// It may wait for writes, so it must not count against the workers for those.
		l.workers.Add(-1)
		defer l.workers.Add(1)
		l.addWorker(maxWorkers)
	}
	reply := b.replyTo(request)
	length, status := l.protocol.HandleRequest([][]byte{request}, [][]byte{reply})
	if !status.Ok() {
		binary.NativeEndian.PutUint32(reply, replyHeaderSize)
		binary.NativeEndian.PutUint32(reply[4:], uint32(-status))
		copy(reply[8:], request[8:16])
	} else if length == 0 {
		return
	}
	// This fails only for a request that nobody waits for any more.
	_, _ = unix.Write(l.device.fd, reply[:binary.NativeEndian.Uint32(reply)])
}
