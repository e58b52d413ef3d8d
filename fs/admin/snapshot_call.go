package admin

// A call that reads a snapshot names it, gets a greeting, and then has its
// questions answered one at a time until either side hangs up.

import (
	"context"
	"errors"
	"io"
	"sync"

	"github.com/rdcfs/rdcfs/fs/internal/control"
	"github.com/rdcfs/rdcfs/fs/internal/frozen"
)

const readSnapshotCall = "read snapshot"

func init() { handlers[readSnapshotCall] = answerQuestions }

type snapshotGreeting struct {
	About   frozen.Summary
	Error   string
	Failure *control.Failure
	Gone    bool
}

func answerQuestions(j *job, conn *control.Conn) error {
	// The caller takes its questions elsewhere.
	defer context.AfterFunc(j.ctx, func() { _ = conn.CloseRead() })()
	if err := conn.Encode(doneEvent(nil)); err != nil {
		return err
	}
	var name string
	if err := conn.Decode(&name); err != nil {
		return err
	}
	tree, err := frozen.Open(j.volume, name)
	if err != nil {
		return conn.Encode(snapshotGreeting{Error: err.Error(), Failure: describeError(err), Gone: errors.As(noSuchSnapshot(err), new(goneError))})
	}
	err = conn.Encode(snapshotGreeting{About: tree.Summary})
	for answer := new(frozen.Answer); err == nil; {
		var q frozen.Question
		if err = conn.Decode(&q); errors.Is(err, io.EOF) {
			return nil
		} else if err == nil {
			*answer = frozen.Answer{Data: answer.Data[:0]}
			if err = tree.Ask(q, answer); err == nil {
				err = conn.Encode(answer)
			}
		}
	}
	return err
}

// daemonLink has a call for each question in progress, and keeps those that are idle.
type daemonLink struct {
	store, name string
	about       frozen.Summary

	mu   sync.Mutex
	idle []*control.Conn
}

func linkToDaemon(store, name string) (snapshotLink, frozen.Summary, error) {
	l := &daemonLink{store: store, name: name}
	conn, about, err := l.call()
	if err != nil {
		return nil, about, err
	}
	l.about, l.idle = about, []*control.Conn{conn}
	return l, about, nil
}

func (l *daemonLink) call() (*control.Conn, frozen.Summary, error) {
	conn, err := begin(l.store, readSnapshotCall, nil)
	if err != nil {
		return nil, frozen.Summary{}, err
	}
	var greeting snapshotGreeting
	if err = awaitDone(conn, Watcher{}); err == nil {
		if err = conn.Encode(l.name); err == nil {
			err = conn.Decode(&greeting)
		}
	}
	switch {
	case err != nil:
		err = lostDaemon(err) // also one that is closing, and says so
	case greeting.Gone:
		err = goneError{relayedError(greeting.Error, greeting.Failure)}
	case greeting.Error != "":
		err = relayedError(greeting.Error, greeting.Failure)
	default:
		return conn, greeting.About, nil
	}
	return nil, greeting.About, errors.Join(err, conn.Close())
}

func (l *daemonLink) take() (*control.Conn, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if last := len(l.idle) - 1; last >= 0 {
		conn := l.idle[last]
		l.idle = l.idle[:last]
		return conn, nil
	}
	conn, about, err := l.call()
	if err == nil && !about.Is(l.about) {
		return nil, errors.Join(errReplaced, conn.Close())
	}
	return conn, err
}

func (l *daemonLink) Ask(q frozen.Question, a *frozen.Answer) error {
	conn, err := l.take()
	if err != nil {
		return err
	}
	if err = conn.Encode(q); err == nil {
		err = conn.Decode(a)
	}
	if err != nil {
		return errors.Join(lostDaemon(err), conn.Close())
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.idle = append(l.idle, conn)
	return nil
}

func (l *daemonLink) close() (err error) {
	for _, conn := range l.idle {
		err = errors.Join(err, conn.Close())
	}
	return err
}
