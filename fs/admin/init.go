package admin

import (
	"context"
	"errors"
	"fmt"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/rights"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// InitOptions say how to make a store.
type InitOptions struct {
	// Codec is the root directory's, which all new files inherit. With 0 each mount or import chooses.
	Codec codec.Codec
}

// Init makes a store with an empty volume, in a directory that is missing or
// empty. The store is encrypted if ctx comes from [WithPassword].
func Init(ctx context.Context, store string, opts InitOptions) error {
	if opts.Codec != 0 && !opts.Codec.Valid() {
		return fmt.Errorf("there is no codec %d", opts.Codec)
	}
	path, err := findStore(store, toChange)
	if err != nil {
		return err
	} else if holdsStore(path) {
		return fmt.Errorf("%s is a volume already: name a new directory", store)
	} else if err := refuseBareMountpoint(path, store); err != nil {
		return err
	}
	j := &job{ctx: ctx, storePath: path, forRoot: rights.IsRoot()}
	if err := j.open(access{write: true, create: true}); errors.Is(err, blockstore.ErrNotStore) {
		return fmt.Errorf("%s holds other files: name a new or empty directory", store)
	} else if err != nil {
		return advise(path, err)
	}
	if opts.Codec != 0 {
		err = j.volume.SetCodec(volume.Root, opts.Codec)
	}
	return errors.Join(err, j.close())
}
