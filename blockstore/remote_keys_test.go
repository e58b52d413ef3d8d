package blockstore

import (
	"bytes"
	"encoding/base64"
	"errors"
	"net/http"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
)

func encryptedSite(t *testing.T) *site {
	if password == "" {
		t.Skip("this test runs with the encrypted ones")
	}
	return inS3(t)
}

func (r *site) memoryName() string {
	location, err := bucket.Parse(r.address)
	must(r, err)
	return memoryName(location)
}

func TestOldKeysLeaveTheStoreAtOnceAndTheRemoteWithTheNextPush(t *testing.T) {
	r := encryptedSite(t)
	for range 2 {
		r.fill(5)
		r.push()
	}
	old := base64.StdEncoding.AppendEncode(nil, r.store.ring)
	if bytes.Contains(contentsOf(t, r.store.path, "remotes/*"), old) {
		t.Error("the store has noted the keys")
	}
	// So the last release noted a push, or was cut off in that.
	manifest := r.content(r.objects("manifests/")[1])
	if !bytes.Contains(manifest, old) {
		t.Fatal("the search does not find the keys")
	}
	must(t, errors.Join(r.store.memorise(r.memoryName(), manifest), r.store.memorise("0123456789abcdef.tmp", manifest)))

	keys, err := openKeys(r.store.path, remoteOptions())
	must(t, err)
	_, err = keys.Change(password)
	must(t, err)
	pushed, err := keys.Pushed()
	must(t, errors.Join(err, keys.Close()))
	if !pushed || bytes.Contains(contentsOf(t, r.store.path, "remotes/*"), old) {
		t.Errorf("the store has the old keys, or knows of no push: %v", pushed)
	}
	if r.reopen(); r.store.RemoteStatus().Pushed.IsZero() || !r.store.isBehind() {
		t.Errorf("%+v", r.store.RemoteStatus())
	}
	r.push()
	for _, object := range r.objects("") {
		if bytes.Contains(r.content(object), old) {
			t.Errorf("%s has the old keys", object.Name)
		}
	}
	if r.reopen(); r.store.isBehind() {
		t.Error("the store is still behind")
	}
	r.expectRemote(r.model)
}

func TestAChangeOfPasswordEndsEveryKeyOfTheOldOne(t *testing.T) {
	dir, m := encrypted(t)
	keys, err := openKeys(dir, Options{Password: password, keyCost: cheapKeys})
	must(t, err)
	for _, added := range []string{password, "another's"} {
		_, err = keys.Add(added)
		must(t, err)
	}
	_, err = keys.Change("new")
	must(t, errors.Join(err, keys.Close()))
	if opens(t, dir, password, m) || !opens(t, dir, "new", m) || !opens(t, dir, "another's", m) {
		t.Error("the wrong passwords open the store")
	}
}

func TestAFailedPushDoesNotShowTheRemotesAddress(t *testing.T) {
	r := encryptedSite(t)
	r.behave(http.MethodPut, "", refuse)
	failure := r.tryPush(r.store)
	r.expectError(failure, bucket.ErrRefused)
	for range 2 {
		r.reopen()
		if bytes.Contains(contentsOf(t, r.store.path, "remotes/*"), []byte("some/prefix")) || r.store.RemoteStatus().LastError != failure.Error() {
			t.Errorf("the address shows, or the failure is lost: %+v", r.store.RemoteStatus())
		}
		// So the last release noted it.
		must(t, r.store.memorise(r.memoryName()+failureSuffix, []byte(failure.Error())))
	}
}
