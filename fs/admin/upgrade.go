package admin

import (
	"context"
	"fmt"

	"github.com/rdcfs/rdcfs/blockstore"
)

// WithUpgradeNotice returns a context under which tell hears of each store that
// a call brings to the present format, as its first opening for writing does.
func WithUpgradeNotice(ctx context.Context, tell func(Notice)) context.Context {
	return context.WithValue(ctx, upgradeKey{}, tell)
}

type upgradeKey struct{}

func noticeUpgrade(ctx context.Context, path string, store *blockstore.Store) {
	if tell, _ := ctx.Value(upgradeKey{}).(func(Notice)); tell != nil && store.Upgraded() {
		tell(Notice{Path: path, Message: fmt.Sprintf(
			"upgraded the store to format %d, which older releases refuse; 'rdcfs gc' gives its data parity", blockstore.FormatVersion)})
	}
}
