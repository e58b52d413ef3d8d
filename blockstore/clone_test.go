package blockstore

import (
	"context"
	"os"
	"testing"
)

func TestACloneNeedsNothingButTheRemote(t *testing.T) {
	onEachBackEnd(t, func(r *site) {
		r.fill(100)
		r.push()
		lazy, whole := r.clone(true), r.clone(false)
		if len(r.localSegments(lazy)) > 0 || lazy.Settings().Remote != r.address || whole.Settings().Remote != "" {
			r.Errorf("the lazy one has %v and %+v, the other %+v", r.localSegments(lazy), lazy.Settings(), whole.Settings())
		}
		r.model.expectIn(r, lazy)
		r.lose(r.objects("")...)
		r.model.expectIn(r, whole)
		closeClean(r, whole)
	})
}

func TestACloneDeletesNothingOfTheUsers(t *testing.T) {
	r, dir := inDirectory(t), t.TempDir()
	r.fill(5)
	r.push()
	for _, name := range []string{"cloning", "thesis"} {
		must(t, os.WriteFile(dir+"/"+name, nil, 0o600))
	}
	opts := CloneOptions{Options: remoteOptions()}
	if Clone(t.Context(), r.address, dir, opts) == nil || r.store.CopyTo(t.Context(), dir, opts) == nil {
		t.Error("a directory with files in it was taken")
	}
	onlyFile(t, dir, "thesis")
}

func TestACloneThatWasCutOffGoesOn(t *testing.T) {
	r, dir := inS3(t), t.TempDir()
	for range 2 * transfers {
		r.fill(5)
		r.push()
	}
	ctx, cancel := context.WithCancel(t.Context())
	opts := CloneOptions{Options: remoteOptions(), Progress: func(_, _ int64) { cancel() }}
	r.expectError(Clone(ctx, r.address, dir, opts), context.Canceled)
	_, err := open(dir, Options{})
	r.expectError(err, errCloning)
	for _, name := range storeFiles(t, dir) {
		if name[len(name)-4:] == ".seg" {
			flipBit(t, dir+"/"+name, middle)
			must(t, os.RemoveAll(dir+"/"+name[:len(name)-4]+".par"))
		}
	}
	must(t, Clone(t.Context(), r.address, dir, opts))
	r.model.expectIn(t, r.open(dir))
}

func TestACloneOfADamagedRemoteHasTheRest(t *testing.T) {
	r, dir := inS3(t), t.TempDir()
	r.fill(20)
	r.push()
	r.spoil(r.segmentObjects()[0])
	r.expectError(Clone(t.Context(), r.address, dir, CloneOptions{Options: remoteOptions()}), ErrPartialCopy)
	if _, damaged := check(t, r.open(dir), false); len(damaged) != 1 {
		t.Errorf("the damaged blocks are %v", damaged)
	}
}

func TestACopyFetchesWhatIsAway(t *testing.T) {
	r, dir := inS3(t), t.TempDir()
	r.fill(50)
	r.push()
	must(t, r.keepNothing(r.store))
	r.fill(50)
	must(t, r.store.CopyTo(t.Context(), dir, CloneOptions{Options: remoteOptions()}))
	r.lose(r.objects("")...)
	copied := r.open(dir)
	r.model.expectIn(t, copied)
	closeClean(t, copied)
}
