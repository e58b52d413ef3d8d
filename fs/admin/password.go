package admin

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/rdcfs/rdcfs/blockstore"
)

// WithPassword returns a context that opens encrypted stores. With it a plain
// store is refused, mounted or not, and a missing one is made encrypted.
//
// get is called at most once, with the path of the first store that needs the
// password. A mounted volume needs none, except to list or change its keys, and [Check] tries it.
func WithPassword(ctx context.Context, get func(store string) (string, error)) context.Context {
	return context.WithValue(ctx, passwordKey{}, &passwordSource{get: get, given: true})
}

// WithPasswordPrompt is WithPassword for a caller who does not know whether a
// store is encrypted. Plain stores open as usual, and a missing one is made plain.
func WithPasswordPrompt(ctx context.Context, ask func(store string) (string, error)) context.Context {
	return context.WithValue(ctx, passwordKey{}, &passwordSource{get: ask})
}

type passwordKey struct{}

type passwordSource struct {
	get   func(store string) (string, error)
	given bool

	once     sync.Once
	password string
	err      error
}

var errEmptyPassword = errors.New("the password is empty")

// unlock runs open with the password that ctx has for a store or a remote, or
// with none. It may run it again after blockstore.ErrNeedsPassword.
//
// Call it outside a visit: the password's file or command is the caller's, and not the store's owner's.
func unlock(ctx context.Context, place string, open func(password string) error) error {
	source, _ := ctx.Value(passwordKey{}).(*passwordSource)
	if source == nil || !source.given {
		if err := open(""); source == nil || !errors.Is(err, blockstore.ErrNeedsPassword) {
			return err
		}
	}
	source.once.Do(func() {
		if source.password, source.err = source.get(place); source.err == nil && source.password == "" {
			source.err = errEmptyPassword
		}
	})
	if source.err != nil {
		return passwordError{source.err}
	}
	return open(source.password)
}

// passwordError is a failure to get the password, for which advice about stores is no use.
type passwordError struct{ error }

func (e passwordError) Unwrap() error { return e.error }

// tryPasswordIfMounted tests a given password that a daemon would do without.
func tryPasswordIfMounted(ctx context.Context, volume string) error {
	if source, _ := ctx.Value(passwordKey{}).(*passwordSource); source == nil || !source.given {
		return nil
	}
	store, err := findStore(volume, toRead)
	if err != nil || blockstore.IsRemote(store) || !hasDaemon(store) {
		return err
	}
	// Keys that are damaged are for the check to find, and for the daemon to put back.
	if _, err = ListKeys(ctx, volume); errors.Is(err, blockstore.ErrDamaged) || errors.Is(err, blockstore.ErrNotEncrypted) {
		return nil
	}
	return err
}

// refusePlain keeps a caller who has given a password from using a daemon whose store has none.
func refusePlain(ctx context.Context, store string, daemon *daemonStatus) error {
	if source, _ := ctx.Value(passwordKey{}).(*passwordSource); source != nil && source.given && !daemon.Encrypted {
		return fmt.Errorf("%s: %w", store, blockstore.ErrNotEncrypted)
	}
	return nil
}
