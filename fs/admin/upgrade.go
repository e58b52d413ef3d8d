package admin

import (
	"context"
	"fmt"

	"github.com/rdcfs/rdcfs/blockstore"
)

// WithUpgradeNotice returns a context under which tell hears of each store that
// a call brings to the present format, as its first opening for writing does.
// It also hears when a change of keys has yet to reach a remote.
func WithUpgradeNotice(ctx context.Context, tell func(Notice)) context.Context {
	return context.WithValue(ctx, upgradeKey{}, tell)
}

type upgradeKey struct{}

func tell(ctx context.Context, n Notice) {
	if listener, _ := ctx.Value(upgradeKey{}).(func(Notice)); listener != nil {
		listener(n)
	}
}

func noticeUpgrade(ctx context.Context, path string, store *blockstore.Store) {
	if store.Upgraded() {
		tell(ctx, Notice{Path: path, Message: fmt.Sprintf(
			"upgraded the store to format %d, which older releases refuse; 'rdcfs gc' gives its data parity", blockstore.FormatVersion)})
	}
}
