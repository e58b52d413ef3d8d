package admin

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/control"
	"github.com/rdcfs/rdcfs/fs/internal/fusefs"
	"github.com/rdcfs/rdcfs/fs/internal/rights"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// mode says why a daemon has its volume open.
type mode int

const (
	servingMount mode = iota
	// restoring has no mount, and answers only the calls that read.
	restoring
	// servingSnapshot has a snapshot of a remote mounted, and no server.
	servingSnapshot
)

// daemon answers the calls for a volume that it has open.
type daemon struct {
	mode              mode
	store, mountpoint string
	remote            string // if that is what is mounted; store is then its cache
	device            string // of the mount
	log               *slog.Logger
	visit             *rights.Visit
	volume            *volume.Volume
	server            *fusefs.Server // of the mount
	listener          *control.Listener

	mu       sync.Mutex // orders the start of a job and stopJobs
	jobCtx   context.Context
	stopJobs context.CancelFunc
	jobs     sync.WaitGroup
	draining atomic.Bool // no job may start

	calls    sync.WaitGroup
	closed   chan struct{}
	closeErr error
}

func (d *daemon) listen() (err error) {
	if !d.visit.MayWrite() {
		return nil // the mount is read-only
	}
	d.listener, err = control.Listen(d.visit.Path)
	if err != nil && d.volume.ReadOnly() {
		return nil // commands can open such a store themselves
	} else if err != nil {
		return fmt.Errorf("the control socket: %w", d.visit.Rename(err))
	}
	return nil
}

func (d *daemon) acceptCalls(m mode) {
	d.mode, d.closed = m, make(chan struct{})
	d.jobCtx, d.stopJobs = context.WithCancel(context.Background())
	if d.listener == nil {
		return
	}
	d.calls.Go(func() {
		for {
			conn, err := d.listener.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil {
				d.log.Warn("cannot accept a call", "error", err)
				time.Sleep(time.Second)
				continue
			}
			d.calls.Go(func() {
				if err := errors.Join(d.answer(conn), conn.Close()); err != nil {
					d.log.Debug("a call broke off", "error", err)
				}
			})
		}
	})
}

func (d *daemon) answer(conn *control.Conn) error {
	// A caller who has stopped listening must not keep the store open.
	defer context.AfterFunc(d.jobCtx, func() { _ = conn.SetDeadline(time.Now().Add(answerPatience)) })()
	file, err := conn.ReadGreeting()
	j := &job{
		ctx: d.jobCtx, volume: d.volume, store: d.volume.Store(), storePath: d.store, mountpoint: d.mountpoint,
		device: d.device, server: d.server, file: file, forRoot: conn.PeerIsRoot(), visit: d.visit,
	}
	defer j.closeFile()
	var name string
	if err == nil {
		err = conn.Decode(&name)
	}
	switch {
	case err != nil:
	case name == statusCall:
		status := daemonStatus{Mountpoint: d.mountpoint, Device: d.device, Remote: d.remote, Encrypted: j.store.Encrypted()}
		status.Closing = d.jobCtx.Err() != nil || d.mode == restoring || d.mode == servingMount && !d.server.InUse()
		status.AdmitsReaders = d.mode == restoring && !d.draining.Load()
		if err := conn.Encode(doneEvent(nil)); err != nil {
			return err
		}
		return conn.Encode(status)
	case name == waitCall:
		return d.reportClose(conn)
	case handlers[name] == nil:
		err = fmt.Errorf("the daemon is too old for %s: mount the volume again", name)
	case d.mode == restoring && (!onlyReads(name) || d.draining.Load()):
		err = errors.New("the volume is being restored: try again")
	case !d.startJob():
		err = errors.New("the volume is being unmounted")
	default:
		defer d.jobs.Done()
		return handlers[name](j, conn)
	}
	return conn.Encode(doneEvent(err))
}

func (d *daemon) startJob() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.jobCtx.Err() != nil || d.draining.Load() {
		return false
	}
	d.jobs.Add(1)
	return true
}

func (d *daemon) reportClose(conn *control.Conn) error {
	if err := conn.Encode(doneEvent(nil)); err != nil {
		return err
	}
	<-d.closed
	if err := conn.SetDeadline(time.Now().Add(answerPatience)); err != nil {
		return err
	}
	return conn.Encode(doneEvent(d.closeErr))
}

// close ends the jobs and closes the volume, and tells those who wait for that.
func (d *daemon) close(serveErr error) error {
	if d.closed != nil {
		d.mu.Lock()
		d.stopJobs()
		d.mu.Unlock()
		d.jobs.Wait()
	}
	if d.closeErr = d.visit.Rename(d.volume.Close()); d.closeErr != nil {
		d.log.Error("the store did not close cleanly", "store", d.store, "error", d.closeErr)
	}
	if d.listener != nil {
		serveErr = errors.Join(serveErr, d.listener.Close())
	}
	if d.closed != nil {
		d.log.Info("unmounted", "store", d.store, "mountpoint", d.mountpoint)
		close(d.closed)
		d.calls.Wait()
	}
	return errors.Join(serveErr, d.closeErr, d.visit.Leave())
}
