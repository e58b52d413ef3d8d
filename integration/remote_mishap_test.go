package integration

import (
	"strings"
	"testing"
)

// withRemote returns a volume whose store has the file "a", and has pushed it to the directory "disk/remote".
func withRemote(t *testing.T) *volume {
	v := newVolume(t).withOwnHome()
	v.sh(`mkdir src disk; head -c 300000 /dev/urandom > src/a; rdcfs import store src /
		rdcfs config store remote disk/remote; rdcfs push store`)
	return v
}

func (o outcome) expectNot(t *testing.T, phrase string) {
	t.Helper()
	if strings.Contains(o.stdout+o.stderr, phrase) {
		t.Fatalf("want no %q, got %v", phrase, o)
	}
}

func TestARepairsLossesAreNotPushedUnasked(t *testing.T) {
	t.Parallel()
	v := newVolume(t).withOwnHome()
	v.sh(`rdcfs init store; rdcfs config store remote remote
		for name in a b c; do mkdir $name; seq 1000 | sed s/^/$name/ > $name/file; rdcfs import store $name $name; rdcfs push store; done
		rm -r store/index; log=$(grep -la file store/journal/*.log | sed -n 2p)
		printf X | dd of=$log bs=1 seek=$(grep -abo file $log | head -1 | cut -d: -f1) conv=notrunc`)
	v.rdcfs("fsck", "--repair", "store").expect(t, 1, "are lost", "the remote may still have them")
	v.rdcfs("push", "store").expect(t, 1, "the store has lost changes", "--take-over")
	v.sh(`for name in a b c; do rdcfs cat remote $name/file | cmp - $name/file; done; rdcfs push --take-over store`)
}

func TestAFileImportedWhileTheRemoteIsAwayCanBeRead(t *testing.T) {
	t.Parallel()
	v := withRemote(t)
	v.sh(`rdcfs config store keep-local 0; mv disk away; rdcfs import store src again; rdcfs cat store again/a | cmp - src/a
		mv away disk; rdcfs push store`)
	v.mount()
	v.sh(`mv disk away; cp src/a mnt/copy; rdcfs sync mnt; rdcfs cat mnt copy | cmp - src/a; mv away disk`)
}

func TestFsckFailsWhileTheRemoteDoesNotFollow(t *testing.T) {
	t.Parallel()
	v := withRemote(t)
	for _, standIn := range []string{"mkdir disk", "mkdir -p disk/remote", "mkdir -p disk/remote; touch disk/remote/not-mounted"} {
		v.sh("mv disk away; " + standIn)
		for _, command := range []string{"push store", "fsck store", "fsck --repair store"} {
			result := v.try("rdcfs " + command)
			result.expect(t, 1, "is its disk mounted")
			result.expectNot(t, "take-over")
			result.expectNot(t, "is damaged")
		}
		v.sh("[ ! -e disk/remote/rdcfs-remote ]; rm -r disk; mv away disk")
	}
	v.rdcfs("fsck", "--json", "store").expect(t, 1, "the last push failed", `"remote_unusable": true`)
	v.rdcfs("fsck", "--repair", "store").expect(t, 0, "repaired: the last push had failed")

	v.sh("rdcfs clone --lazy disk/remote clone; rdcfs fsck clone; rdcfs push --take-over clone")
	v.rdcfs("fsck", "store").expect(t, 1, "not the remote's writer")
	v.sh("rdcfs push --take-over store; rdcfs config store keep-local 0; mv disk away; mkdir -p disk/remote; touch disk/remote/not-mounted")
	v.rdcfs("fsck", "store").expect(t, 1, "is its disk mounted")
	v.sh("rm -r disk; mv away disk")

	v.sh("rdcfs init other; rdcfs config other remote 's3://bucket?endpoint=http://127.0.0.1:1'")
	v.rdcfs("fsck", "other").expect(t, 1, "there are no credentials")
}

func TestFsckOfARemoteAdvisesToRepairItsStore(t *testing.T) {
	t.Parallel()
	v := withRemote(t)
	v.sh("printf ruined | dd of=$(echo disk/remote/segments/*/*) bs=1 seek=5000 conv=notrunc")
	v.rdcfs("fsck", "disk/remote").expect(t, 3, "damaged: /a", "'rdcfs fsck --repair' on the store")
	v.sh("rdcfs fsck --repair store; rdcfs fsck disk/remote")
}

func TestATakeOverNamesTheSnapshotsThatItLoses(t *testing.T) {
	t.Parallel()
	needTools(t, "script")
	v := withRemote(t)
	v.sh(`rdcfs snapshot create store shared; rdcfs push store; rdcfs clone disk/remote old; rdcfs config old remote disk/remote
		rdcfs snapshot create old newer; rdcfs snapshot create store newer; rdcfs snapshot create store kept
		rdcfs snapshot hold store kept; rdcfs push store`)
	v.mountOf(v.dir+"/old", func() {
		v.rdcfs("push", "--take-over", "mnt").expect(t, 1, "has: newer, kept (held);", "--force")
	})
	v.sh("rdcfs fsck old; rdcfs snapshot release store kept; rdcfs push store")
	v.try("echo n | script -qec 'rdcfs push --take-over old' /dev/null").expect(t, 1, "has: newer, kept; go on?", "nothing was changed")
	v.sh("rdcfs push store; echo y | script -qec 'rdcfs push --take-over old' /dev/null")

	v.rdcfs("push", "--take-over", "store").expect(t, 0, "newer: warning: only the remote has this snapshot")
	v.sh("rdcfs snapshot hold store kept; rdcfs push store")
	result := v.rdcfs("push", "--take-over", "--force", "old")
	result.expect(t, 0, "newer: warning", "kept: warning")
	result.expectNot(t, "shared")
	v.sh("rdcfs push --take-over store")
}

func TestOtherToolsAddressesMakeNoLocalDirectory(t *testing.T) {
	t.Parallel()
	v := newVolume(t).withOwnHome()
	v.sh("rdcfs init store; mkdir here")
	for address, hint := range map[string]string{
		"backup@nas:backups": "sshfs", "nas:/backups": "sshfs", "sftp:me@nas:/srv": "sshfs", `\\nas\share`: "sshfs", "me:hunter2@nas": "sshfs",
		"10.0.0.12:2024": "sshfs", "b2:bucket:path": "s3://bucket/path?endpoint=", "gs:bucket:/": "s3://bucket?endpoint=", "On": "names no place",
	} {
		for command, status := range map[string]int{"push ../store": 1, "config ../store remote": 2} {
			result := v.try("cd here; rdcfs " + command + " '" + address + "'")
			result.expect(t, status, hint, "./")
			result.expectNot(t, "hunter2")
		}
	}
	v.try("cd here; rdcfs push ../store none").expect(t, 1, "names no place")
	v.sh(`cd here; for word in off None; do
			rdcfs config ../store remote elsewhere; rdcfs config ../store remote $word; [ $(rdcfs config ../store remote) = none ]
		done
		[ -z "$(ls)" ]
		for name in ./nas:backups ./off monday-12:30:00; do rdcfs push ../store $name; rdcfs fsck $name; done
		rdcfs config ../store remote $'caf\xe9'; rdcfs push ../store; [ -e $'caf\xe9'/rdcfs-remote ]`)
}

func TestAChangeOfPasswordSaysThatTheRemoteLags(t *testing.T) {
	t.Parallel()
	v := newVolume(t).withOwnHome()
	v.withPassword()
	v.sh("rdcfs init store; echo other > new; rdcfs push store remote")
	v.rdcfs("key", "passwd", "--new-password-file", "new", "store").expect(t, 0, "until the next push")
	v.sh("mv password old; mv new password; rdcfs push store remote; [ $(ls remote/manifests | wc -l) = 1 ]")
	v.rdcfs("ls", "--password-file", "old", "remote").expect(t, 1, "wrong password")

	v.mount()
	v.rdcfs("fsck", "--password-file", "old", "mnt").expect(t, 1, "wrong password")
	v.sh("rdcfs fsck mnt; rm store/keys store/keys.copy; rdcfs fsck --repair mnt")
}
