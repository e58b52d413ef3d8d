package fs_test

import (
	"errors"
	"fmt"
	iofs "io/fs"
	"os"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func Example() {
	store, err := os.MkdirTemp("", "store")
	check(err)
	volume, err := fs.Open(store, fs.Options{Create: true})
	check(err)
	defer func() { check(errors.Join(volume.Close(), os.RemoveAll(store))) }()

	check(volume.MkdirAll("logs/2026", 0o755))
	check(volume.SetCodec("logs/2026", codec.Zstd))
	check(volume.WriteFile("logs/2026/march.log", []byte("all quiet\n"), 0o644))

	logs, err := iofs.Glob(volume, "logs/*/*.log")
	check(err)
	used, err := volume.Codec(logs[0])
	check(err)
	fmt.Println(logs, used)
	// Output: [logs/2026/march.log] zstd
}

func ExampleVolume_CreateSnapshot() {
	store, err := os.MkdirTemp("", "store")
	check(err)
	volume, err := fs.Open(store, fs.Options{Create: true})
	check(err)
	defer func() { check(errors.Join(volume.Close(), os.RemoveAll(store))) }()

	check(volume.WriteFile("thesis.txt", []byte("three years of work"), 0o644))
	check(volume.CreateSnapshot("monday"))
	check(volume.Remove("thesis.txt"))

	thesis, err := volume.ReadFile(".snapshots/monday/thesis.txt")
	check(err)
	fmt.Println(string(thesis))
	// Output: three years of work
}
