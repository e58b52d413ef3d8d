package fusedev

import (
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

	// stallTime is how long a request may hold up the others before they get another worker.
	stallTime = time.Millisecond
	// busyRun is how many requests in a row, each found waiting, call for another worker.
	busyRun = 32
	// bulkSize makes a read or a write worth waking another worker for.
	bulkSize = 128 << 10
)

// The opcodes that the loop tells apart.
const (
	opRead, opWrite, opRelease = 15, 16, 18
	opInterrupt, opNotifyReply = 36, 41
)

func opcode(request []byte) uint32 { return binary.NativeEndian.Uint32(request[4:]) }

// dataSize is the length of a read or a write.
func dataSize(request []byte) uint32 {
	return binary.NativeEndian.Uint32(request[requestHeaderSize+16:])
}

// AliasBit turns a node's id into a second id for the same file. Requests
// name the root so, or go-fuse would keep the name .go-fuse-epoll-hack there for itself.
const AliasBit = 1 << 63

// loop runs as few workers as keep up. At most one, the listener, waits for a
// request; it answers that itself, and so most requests wake no other thread.
type loop struct {
	device   *Device
	protocol *fuse.ProtocolServer
	spinner  spinner // the listener's

	listening atomic.Bool
	taken     atomic.Uint64 // requests so far
	workers   atomic.Int32
	running   sync.WaitGroup
	buffers   buffers
	backlog   *backlog
	awake     chan struct{} // tells the watchdog that the listener is no longer asleep
	ended     chan struct{}
	end       sync.Once
	err       error
}

func newLoop(d *Device) *loop {
	return &loop{
		device: d, backlog: newBacklog(),
		awake: make(chan struct{}, 1), ended: make(chan struct{}),
	}
}

// Serve answers requests until the filesystem is unmounted, and closes the
// device. It calls ready once: when it has agreed on the protocol with the kernel, or has failed to.
func (d *Device) Serve(protocol *fuse.ProtocolServer, ready func()) error {
	l := d.loop
	l.protocol = protocol
	first, err := l.buffers.take()
	if err != nil {
		defer ready()
		return errors.Join(fmt.Errorf("no memory for requests: %w", err), d.close())
	}
	if n, t, err := l.listen(first); err == nil {
		l.take(first, n, t)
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

// Aside runs a part of an answer that waits for other requests, and so must not
// count against the workers for those.
func (d *Device) Aside(wait func()) {
	d.workers.Add(-1)
	defer d.workers.Add(1)
	d.addWorker(maxWorkers)
	wait()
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
	for run := 0; ; run++ {
		n, t, err := l.read(b)
		if errors.Is(err, unix.EAGAIN) {
			if l.listening.Swap(true) {
				return
			}
			n, t, err = l.listen(b)
			l.listening.Store(false)
			run = 0
		}
		switch {
		case errors.Is(err, unix.EINTR) || errors.Is(err, unix.ENOENT):
			continue // the request was taken back
		case err != nil:
			l.stop(err)
			return
		}
		l.taken.Add(1)
		select {
		case l.awake <- struct{}{}:
		default:
		}
		if run == busyRun {
			l.addWorker(int32(runtime.NumCPU()))
			run = 0
		}
		l.take(b, n, t)
	}
}

// read takes a request that is waiting. Unless it fails, the caller must end the turn.
func (l *loop) read(b buffer) (int, turn, error) {
	t := l.backlog.beginTurn()
	n, err := unix.Read(l.device.fd, b.request())
	if err == nil && n < requestHeaderSize {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		t.end()
	}
	return n, t, err
}

// listen waits for a request.
func (l *loop) listen(b buffer) (int, turn, error) {
	for start := time.Now(); ; {
		awake := l.spinner.yield(start)
		if !awake {
			if _, err := unix.Poll([]unix.PollFd{{Fd: int32(l.device.fd), Events: unix.POLLIN}}, -1); err != nil && !errors.Is(err, unix.EINTR) {
				return 0, turn{}, err
			}
		}
		if n, t, err := l.read(b); !errors.Is(err, unix.EAGAIN) {
			if awake {
				l.spinner.caught()
			}
			return n, t, err
		}
	}
}

func (l *loop) stop(err error) {
	l.end.Do(func() {
		// The second comes in place of a request that the mount's end has overtaken.
		if !errors.Is(err, unix.ENODEV) && !errors.Is(err, unix.ECONNABORTED) {
			l.err = fmt.Errorf("reading from /dev/fuse: %w", err)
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

// take deals with a request that has been read, and ends its turn.
func (l *loop) take(b buffer, n int, t turn) {
	request := b.request()[:n]
	switch op := opcode(request); op {
	case opInterrupt:
		t.end() // requests are short, and a change should not stop halfway
	case opNotifyReply:
		t.end()
		l.backlog.marked <- struct{}{}
	case opRead, opWrite, opRelease:
		if op != opRelease && dataSize(request) >= bulkSize {
			l.addWorker(maxWorkers)
		}
		l.answer(b, request)
		l.backlog.pages.Add(cachedPages(request))
		l.backlog.answered.Add(1)
		t.end()
	default:
		t.end()
		l.answer(b, request)
	}
}

func (l *loop) answer(b buffer, request []byte) {
	if node := request[16:]; binary.NativeEndian.Uint64(node) == fuse.FUSE_ROOT_ID {
		binary.NativeEndian.PutUint64(node, fuse.FUSE_ROOT_ID|AliasBit)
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
