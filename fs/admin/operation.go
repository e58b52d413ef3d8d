package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/control"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
	"github.com/rdcfs/rdcfs/fs/internal/rights"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// operation is work that runs wherever the store is open.
type operation[In, Out any] struct {
	name string
	run  func(*job, In) (Out, error)
}

// nothing is an operation's missing input or output, in a form that gob takes.
type nothing bool

// handlers serves each operation by name. It is complete before main starts.
var handlers = map[string]func(*job, *control.Conn) error{}

// event is what the daemon sends. The output follows the one that is Done.
type event struct {
	Progress *Progress
	Notice   *Notice
	Change   *Change
	Done     bool
	Error    string
	Failure  *control.Failure // the same in full; daemons before release 3 send none
}

// describeError lists the sentinels that some error matches by an Is method.
func describeError(err error) *control.Failure {
	return new(control.Describe(err, blockstore.ErrDamaged, ErrBadSetting, context.DeadlineExceeded))
}

// relayedError is what a daemon of any release has said.
func relayedError(message string, failure *control.Failure) error {
	if failure == nil {
		return errors.New(message)
	}
	return failure.Err()
}

func doneEvent(err error) event {
	if err != nil {
		return event{Done: true, Error: err.Error(), Failure: describeError(err)}
	}
	return event{Done: true}
}

func define[In, Out any](name string, run func(*job, In) (Out, error)) operation[In, Out] {
	op := operation[In, Out]{name, run}
	handlers[name] = op.serve
	return op
}

func (op operation[In, Out]) runWatched(j *job, in In) (Out, error) {
	defer j.watch()()
	if j.volume != nil {
		j.volume = j.volume.Until(func() bool { return j.ctx.Err() != nil })
	}
	out, err := op.run(j, in)
	return out, j.visit.Rename(err)
}

// serve runs the operation for a caller, until that hangs up.
func (op operation[In, Out]) serve(j *job, conn *control.Conn) error {
	var in In
	if err := conn.Decode(&in); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(j.ctx)
	defer cancel()
	j.ctx = ctx
	go func() {
		_, _ = conn.Read(make([]byte, 1)) // it returns only for the hang-up
		cancel()
	}()
	send := func(e event) {
		if conn.Encode(e) != nil {
			cancel()
		}
	}
	j.watcher = Watcher{
		Progress: func(p Progress) { send(event{Progress: &p}) },
		Notice:   func(n Notice) { send(event{Notice: &n}) },
		Change:   func(c Change) { send(event{Change: &c}) },
	}
	stopInterrupting := context.AfterFunc(ctx, j.closeFile)
	out, err := op.runWatched(j, in)
	if stopInterrupting() {
		j.closeFile()
	}
	if errors.Is(err, context.Canceled) {
		err = errors.New("stopped, because the volume is being unmounted")
	}
	if err := conn.Encode(doneEvent(err)); err != nil {
		return err
	}
	return conn.Encode(&out)
}

// closeFile also ends a read or write of it that is waiting.
func (j *job) closeFile() {
	if j.file != nil {
		_ = j.file.Close() // a pipe or a directory, which has nothing to flush
	}
}

// access says how an operation opens a store that is not mounted.
type access struct {
	write, create bool
	storeOnly     bool // open no volume, and accept a store in need of repair
}

// request is a call's circumstances.
type request struct {
	access
	watcher Watcher
	file    *os.File
	// vouchesFor is the operand, if success says that all which was written through it is safe.
	vouchesFor string
}

// call runs the operation on a volume.
func (op operation[In, Out]) call(ctx context.Context, target string, r request, in In) (out Out, err error) {
	store, err := findStore(target, intent(r.write))
	if err != nil {
		return out, err
	}
	return op.callStore(ctx, store, r, in)
}

func (op operation[In, Out]) callStore(ctx context.Context, store string, r request, in In) (out Out, err error) {
	j := &job{ctx: ctx, storePath: store, file: r.file, watcher: r.watcher, forRoot: rights.IsRoot()}
	var daemon *daemonStatus
	if blockstore.IsRemote(store) {
		err = j.openRemote(r.access)
	} else {
		daemon, err = acquire(ctx, store, onlyReads(op.name), func() error {
			if err := refuseDead(r.vouchesFor); err != nil {
				return err
			}
			return j.open(r.access)
		})
	}
	if errors.Is(err, blockstore.ErrNotStore) {
		return out, fmt.Errorf("%w, and no volume is mounted there", err)
	} else if err != nil {
		return out, err
	}
	if daemon != nil {
		if err := refusePlain(ctx, store, daemon); err != nil {
			return out, err
		}
		if m, ok := mounts.Of(store); ok && m.ReadOnly && r.write {
			return out, mountedReadOnly(m)
		}
		if err := writeBack(store); err != nil {
			return out, err
		}
		return op.callDaemon(ctx, store, r, in)
	}
	out, err = op.runWatched(j, in)
	return out, errors.Join(err, j.close())
}

func (j *job) open(a access) error {
	err := unlock(j.ctx, j.storePath, func(password string) error { return j.openWith(a, password) })
	if err == nil {
		noticeUpgrade(j.ctx, j.storePath, j.store)
	}
	return err
}

func (j *job) openWith(a access, password string) (err error) {
	remote := accessFor(j.storePath)
	j.visit, err = rights.Open(j.storePath, rights.Purpose{Write: a.write, Create: a.create}, func(path string) (err error) {
		if a.storeOnly {
			j.store, err = blockstore.Open(path, blockstore.Options{ReadOnly: !a.write, Repair: true, Password: password, Access: remote})
		} else if j.volume, err = volume.Open(path, volume.Options{
			Create: a.create, ReadOnly: !a.write, Password: password, Access: remote, PushGuard: outsideOf{store: j.storePath},
		}); err == nil {
			j.store = j.volume.Store()
		}
		return err
	})
	return err
}

func (j *job) close() (err error) {
	if j.readers != nil {
		return j.readers.closeAfterReaders(j.ctx)
	}
	if j.volume != nil {
		err = j.volume.Close()
	} else {
		err = j.store.Close()
	}
	return errors.Join(j.visit.Rename(err), j.visit.Leave())
}

func (op operation[In, Out]) callDaemon(ctx context.Context, store string, r request, in In) (out Out, err error) {
	conn, err := begin(store, op.name, r.file)
	if err != nil {
		return out, err
	}
	defer conn.Close() //nolint:errcheck // the answer says what became of the call
	// Hanging up one way lets the daemon stop, and say how far it came, unless it is stuck.
	defer context.AfterFunc(ctx, func() {
		_ = conn.CloseWrite()
		_ = conn.SetDeadline(time.Now().Add(farewellPatience))
	})()
	if err := conn.Encode(&in); err != nil {
		return out, cmp.Or(ctx.Err(), lostDaemon(err))
	}
	err = awaitDone(conn, r.watcher)
	if decodeErr := conn.Decode(&out); err == nil && decodeErr != nil {
		err = lostDaemon(decodeErr)
	}
	if err != nil && ctx.Err() != nil {
		err = ctx.Err()
	}
	return out, err
}

func begin(store, name string, file *os.File) (*control.Conn, error) {
	conn, err := control.Dial(store)
	if err != nil {
		return nil, err
	}
	if err = conn.Greet(file); err == nil {
		err = conn.Encode(name)
	}
	if err != nil {
		return nil, errors.Join(lostDaemon(err), conn.Close())
	}
	return conn, nil
}

func awaitDone(conn *control.Conn, w Watcher) error {
	for {
		var e event
		switch err := conn.Decode(&e); {
		case err != nil:
			return lostDaemon(err)
		case e.Error != "":
			return relayedError(e.Error, e.Failure)
		case e.Done:
			return nil
		case e.Progress != nil && w.Progress != nil:
			w.Progress(*e.Progress)
		case e.Notice != nil && w.Notice != nil:
			w.Notice(*e.Notice)
		case e.Change != nil && w.Change != nil:
			w.Change(*e.Change)
		}
	}
}

var errLostDaemon = errors.New("the daemon went away")

func lostDaemon(cause error) error { return fmt.Errorf("%w: %w", errLostDaemon, cause) }
