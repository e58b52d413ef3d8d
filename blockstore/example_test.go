package blockstore_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
)

func Example() {
	dir, err := os.MkdirTemp("", "store")
	if err != nil {
		log.Fatal(err)
	}
	store, err := blockstore.Open(dir, blockstore.Options{Create: true})
	if err != nil {
		log.Fatal(err)
	}

	// Code a block, then store it and a key that names it, atomically.
	var block blockstore.Prepared
	if err := store.Prepare(&block, []byte("hello, hello, hello, hello"), codec.RDC); err != nil {
		log.Fatal(err)
	}
	err = store.Update(func(tx *blockstore.Tx) error {
		ref, err := tx.PutBlock(&block)
		tx.Put("greeting", binary.BigEndian.AppendUint64(nil, uint64(ref.ID)))
		return err
	})
	block.Discard()
	if err != nil {
		log.Fatal(err)
	}

	err = store.View(func(view *blockstore.View) error {
		value, err := view.Get("greeting")
		if err != nil {
			return err
		}
		plain := make([]byte, codec.BlockSize)
		n, err := view.ReadBlock(plain, blockstore.Ref{ID: blockstore.BlockID(binary.BigEndian.Uint64(value))})
		fmt.Println(string(plain[:n]))
		return err
	})
	if err := errors.Join(err, store.Close(), os.RemoveAll(dir)); err != nil {
		log.Fatal(err)
	}
	// Output: hello, hello, hello, hello
}
