package admin_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/rdcfs/rdcfs/fs/admin"
)

// A backup needs no mount: import, take a snapshot, and check.
func Example() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	source, store, ctx := filepath.Join(dir, "source"), filepath.Join(dir, "store"), context.Background()
	if err := errors.Join(os.Mkdir(source, 0o755), os.WriteFile(filepath.Join(source, "note"), []byte("hello"), 0o644)); err != nil {
		log.Fatal(err)
	}

	imported, err := admin.ImportDir(ctx, store, source, "backup", admin.ImportOptions{Delete: true})
	if err := errors.Join(err, imported.Err()); err != nil {
		log.Fatal(err)
	}
	snapshot, err := admin.CreateSnapshot(ctx, store, "monday")
	if err != nil {
		log.Fatal(err)
	}
	report, err := admin.Check(ctx, store, false, admin.Watcher{})
	if err := errors.Join(err, os.RemoveAll(dir)); err != nil {
		log.Fatal(err)
	}
	fmt.Println(snapshot.Name, snapshot.LogicalBytes, report.Sound())
	// Output: monday 5 true
}
