package admin

import (
	"context"
	"errors"
	"time"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/rights"
)

// Key describes one of the passwords that open an encrypted volume.
type Key struct {
	ID      string    `json:"id"`
	Created time.Time `json:"created"`
	// Current marks the one whose password the caller has.
	Current bool `json:"current"`
}

// withKeys needs no daemon, since keys can be changed while their store is open.
func withKeys(ctx context.Context, volume string, write bool, use func(*blockstore.Keys) error) error {
	store, err := findStore(volume, intent(write))
	if err != nil {
		return err
	}
	var keys *blockstore.Keys
	var visit *rights.Visit
	err = unlock(ctx, store, func(password string) (err error) {
		visit, err = rights.Open(store, rights.Purpose{Write: write}, func(path string) (err error) {
			keys, err = blockstore.OpenKeys(path, password)
			return err
		})
		return err
	})
	if err != nil {
		return advise(store, err)
	}
	err = use(keys)
	if err == nil && write {
		noticeStaleRemote(ctx, store, keys)
	}
	return errors.Join(visit.Rename(err), keys.Close(), visit.Leave())
}

func noticeStaleRemote(ctx context.Context, store string, keys *blockstore.Keys) {
	if pushed, err := keys.Pushed(); pushed || err != nil {
		tell(ctx, Notice{Path: store, Message: "a remote still takes the passwords as they were, until the next push to it: run 'rdcfs push'"})
	}
}

// ListKeys returns a volume's keys, the oldest first. Like all that deals with
// keys, it needs a password in ctx even if the volume is mounted.
func ListKeys(ctx context.Context, volume string) (list []Key, err error) {
	err = withKeys(ctx, volume, false, func(keys *blockstore.Keys) error {
		found, err := keys.List()
		for _, key := range found {
			list = append(list, Key(key))
		}
		return err
	})
	return list, err
}

// AddKey lets another password open a volume. It calls newPassword once the one in ctx has proved right.
func AddKey(ctx context.Context, volume string, newPassword func() (string, error)) (Key, error) {
	return makeKey(ctx, volume, newPassword, (*blockstore.Keys).Add)
}

// ChangeKey is AddKey, and removes the key of the password in ctx in the same step.
func ChangeKey(ctx context.Context, volume string, newPassword func() (string, error)) (Key, error) {
	return makeKey(ctx, volume, newPassword, (*blockstore.Keys).Change)
}

func makeKey(ctx context.Context, volume string, newPassword func() (string, error),
	wrap func(*blockstore.Keys, string) (blockstore.Key, error),
) (Key, error) {
	// The new password is asked for between two visits, since its file is the caller's and not the store's owner's.
	if _, err := ListKeys(ctx, volume); err != nil {
		return Key{}, err
	}
	password, err := newPassword()
	if err != nil {
		return Key{}, err
	}
	var made blockstore.Key
	err = withKeys(ctx, volume, true, func(keys *blockstore.Keys) (err error) {
		made, err = wrap(keys, password)
		return err
	})
	return Key(made), err
}

// RemoveKey takes a key away. The last one cannot be removed.
func RemoveKey(ctx context.Context, volume, id string) error {
	return withKeys(ctx, volume, true, func(keys *blockstore.Keys) error { return keys.Remove(id) })
}
