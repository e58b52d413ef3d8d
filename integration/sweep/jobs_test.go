package sweep

import (
	"slices"

	"github.com/rdcfs/rdcfs/codec"
)

// jobs is all that the sweeps run. What they find in the volume is in fixture_test.go,
// and how the ending of an output's name has it read, in decode_test.go.
var jobs = slices.Concat(commands, recodings(), programs)

var commands = []job{
	{name: "init", script: `rdcfs init $OUT/new.store`, does: do(makeDirs("$OUT/new.store/live", "$OUT/new.store/snapshots"))},
	{name: "mount", script: `rdcfs mount $STORE $POINT; cp $SRC/loose/large $POINT/docs; rdcfs umount $POINT`, only: unmounted,
		does: do(overlay("$SRC/loose/large", "$TREE/docs/large")), inPlace: true},
	{name: "mount-snapshot", onlyReads: true, script: `rdcfs mount --snapshot third $STORE view; cp -aT view/docs $OUT/copy; rdcfs umount view`,
		does: do(overlay("$VOLUME/snapshots/third/docs", "$OUT/copy")), inPlace: true},
	{name: "mount-remote", onlyReads: true, script: `rdcfs mount $REMOTE afar; cp -aT afar/docs $OUT/afar; rdcfs umount afar`,
		does: do(overlay("$REMOTE/live/docs", "$OUT/afar")), inPlace: true},
	{name: "umount", script: `cp $SRC/loose/large $MNT/docs; rdcfs umount $MNT`,
		does: do(overlay("$SRC/loose/large", "$TREE/docs/large")), inPlace: true},
	{name: "sync", script: `exec 3> $MNT/docs/large; cat $SRC/loose/large >&3; rdcfs sync $MNT`,
		does: do(overlay("$SRC/loose/large", "$TREE/docs/large")), inPlace: true},

	{name: "import", script: `rdcfs import $VOLUME $SOURCE docs`, does: do(overlay("$SOURCE", "$TREE/docs"))},
	{name: "import-delete", script: `rdcfs import --delete $VOLUME $SOURCE docs`, does: do(mirror("$SOURCE", "$TREE/docs"))},
	{name: "import-top", script: `rdcfs import --delete --checksum $VOLUME $SOURCE .`, does: do(mirror("$SOURCE", "$TREE"))},
	{name: "import-tar", script: `rdcfs import --delete $VOLUME $SRC/tree.tgz docs`, does: do(mirror("src/tree", "$TREE/docs"))},
	{name: "import-file", script: `rdcfs import $VOLUME $SRC/tree/report docs`,
		does: do(overlay("$SRC/tree/report", "$TREE/docs/report"))},
	{name: "import-dry", onlyReads: true, script: `rdcfs import --dry-run --delete $VOLUME $SOURCE docs`},
	{name: "export", onlyReads: true, script: `rdcfs export $VOLUME docs > $OUT/docs.tar`,
		does: do(mirror("$TREE/docs", "$OUT/docs.tar")), inPlace: true},
	{name: "export-to", onlyReads: true, script: `rdcfs export --to $OUT/unpacked $VOLUME docs`,
		does: do(overlay("$TREE/docs", "$OUT/unpacked"))},
	{name: "export-snapshot", onlyReads: true, script: `rdcfs export --snapshot first --to $OUT/first $VOLUME`,
		does: do(overlay("$VOLUME/snapshots/first", "$OUT/first"))},
	{name: "ls", onlyReads: true, script: `rdcfs ls -R $VOLUME docs | sed 's|^/\?docs/||' > $OUT/docs.lines`,
		does: do(list("$TREE/docs", "$OUT/docs.lines")), inPlace: true},
	{name: "cat", onlyReads: true, script: `rdcfs cat $VOLUME docs/report > $OUT/printed`,
		does: do(mirror("$TREE/docs/report", "$OUT/printed")), inPlace: true},

	{name: "snapshot-create", script: `rdcfs snapshot create $VOLUME new`, does: do(mirror("$VOLUME/live", "$VOLUME/snapshots/new"))},
	{name: "snapshot-list", onlyReads: true, script: `rdcfs snapshot list $VOLUME | awk 'NR > 1 { print $1 }' > $OUT/snapshots.lines`,
		does: do(listTop("$VOLUME/snapshots", "$OUT/snapshots.lines")), inPlace: true},
	{name: "snapshot-diff", onlyReads: true, script: `rdcfs snapshot diff $VOLUME second third | sed -n 's|^+ /\?part/||p' > $OUT/added.lines`,
		does: do(list("$VOLUME/snapshots/third/part", "$OUT/added.lines")), inPlace: true},
	{name: "snapshot-delete", script: `rdcfs snapshot delete $VOLUME first`, does: do(remove("$VOLUME/snapshots/first"))},
	{name: "snapshot-prune", script: `rdcfs snapshot prune --keep-last 2 $VOLUME`, does: do(remove("$VOLUME/snapshots/first"))},
	{name: "snapshot-hold", script: `rdcfs snapshot hold $VOLUME third`, proof: `rdcfs snapshot list mnt | grep '^third.*held'`},
	{name: "snapshot-release", script: `rdcfs snapshot release $VOLUME second`, proof: `rdcfs snapshot list mnt | grep ^second | grep -v held`},
	{name: "snapshot-restore", script: `rdcfs snapshot restore $VOLUME second`, only: unmounted,
		does: do(mirror("$VOLUME/live", "$VOLUME/snapshots/before-restore"), mirror("$VOLUME/snapshots/second", "$VOLUME/live"))},

	{name: "config", script: `rdcfs config $VOLUME parity off`, proof: `[ $(rdcfs config mnt parity) = off ]`},
	{name: "key-list", onlyReads: true, script: `rdcfs key list $VOLUME`, only: encrypted},
	{name: "key-add", script: `rdcfs key add --new-password-file new.password $VOLUME`, only: encrypted,
		proof: `rdcfs key list --password-file new.password mnt`},
	{name: "key-passwd", script: `rdcfs key passwd --password-file spare.password --new-password-file old.password $VOLUME`, only: encrypted,
		proof: `rdcfs key list --password-file old.password mnt`},
	{name: "key-remove", only: encrypted, proof: `! rdcfs key list --password-file spare.password mnt`,
		script: `id=$(rdcfs key list --password-file spare.password $VOLUME | awk '/current/ { print $1 }'); rdcfs key remove $VOLUME $id`},

	{name: "fsck", onlyReads: true, script: `rdcfs fsck $VOLUME`},
	{name: "fsck-remote", onlyReads: true, script: `rdcfs fsck $REMOTE`},
	{name: "repair", script: `rdcfs fsck --repair $VOLUME`},
	{name: "gc", script: `rdcfs gc $VOLUME`},
	{name: "stat", onlyReads: true, script: `rdcfs stat $VOLUME; rdcfs codec get $VOLUME`},

	{name: "push", script: `rdcfs push $VOLUME $REMOTE`, does: do(mirror("$VOLUME", "$REMOTE"))},
	{name: "push-new", script: `rdcfs push $VOLUME $OUT/new.remote`, does: do(mirror("$VOLUME", "$OUT/new.remote"))},
	{name: "push-over", script: `rdcfs push --take-over $VOLUME $REMOTE`, does: do(mirror("$VOLUME", "$REMOTE"))},
	{name: "push-sweep", script: `rdcfs config $VOLUME remote-grace 0s; rdcfs gc $VOLUME; rdcfs push $VOLUME; rdcfs push $VOLUME`,
		does: do(mirror("$VOLUME", "remote"))},
	{name: "evict", script: `rdcfs config $VOLUME keep-local 0; rdcfs push $VOLUME`, does: do(mirror("$VOLUME", "remote"))},
	{name: "evict-new", script: `rdcfs config $VOLUME remote $OUT/only.remote; rdcfs config $VOLUME keep-local 0; rdcfs push $VOLUME`,
		does: do(mirror("$VOLUME", "$OUT/only.remote")), fixture: "alone"},
	{name: "fetch", script: `rdcfs config $VOLUME keep-local all; rdcfs fetch $VOLUME`, fixture: "outgrown",
		proof: `rdcfs stat --json mnt | grep '"remote_only_bytes": 0'`},
	{name: "clone", onlyReads: true, script: `rdcfs clone $VOLUME $OUT/clone.store`, does: do(mirror("$VOLUME", "$OUT/clone.store"))},
	{name: "clone-encrypt", onlyReads: true, script: `rdcfs clone --encrypt --password-file main.password $VOLUME $OUT/clone.secret`, only: plain,
		does: do(mirror("$VOLUME", "$OUT/clone.secret"))},
	{name: "clone-remote", onlyReads: true, script: `rdcfs clone $REMOTE $OUT/fetched.store`,
		does: do(mirror("$REMOTE", "$OUT/fetched.store"))},
	{name: "clone-lazy", onlyReads: true, script: `rdcfs clone --lazy $REMOTE $OUT/lazy.store; rdcfs fetch $OUT/lazy.store`,
		does: do(mirror("$REMOTE", "$OUT/lazy.store")), inPlace: true},

	{name: "analyze", script: `rdcfs analyze $SOURCE/sub`},
	{name: "compress", script: `rdcfs compress $SRC/loose/large $OUT/large.rdc`, does: do(mirror("$SRC/loose/large", "$OUT/large.rdc"))},
	{name: "decompress", script: `rdcfs decompress $SRC/report.rdc $OUT/plain`, does: do(mirror("$SRC/report.rdc", "$OUT/plain"))},
}

func recodings() (all []job) {
	for _, c := range codec.All() {
		all = append(all, job{
			name: "codec-" + c.String(), kind: "codec", script: `rdcfs codec set -r ` + c.String() + ` $VOLUME`,
			proof: `rdcfs codec get mnt/part/docs/sub/deep/leaf mnt/part/keep/other | awk '$1 != "` + c.String() + `" { exit 1 }'`,
		})
	}
	return all
}

var programs = []job{
	{name: "cp-in", script: `cp -a $SOURCE/. $MNT/docs`, does: do(overlay("$SOURCE", "$TREE/docs")), inPlace: true},
	{name: "cp-within", script: `cp -aT $MNT/docs $MNT/keep/twin`, does: do(overlay("$TREE/docs", "$TREE/keep/twin")), inPlace: true},
	{name: "cp-out", onlyReads: true, script: `cp -aT $MNT/docs $OUT/copied`,
		does: do(overlay("$TREE/docs", "$OUT/copied")), inPlace: true},
	{name: "mv-in", script: `mv $SRC/loose/* $MNT/docs`,
		does: do(overlay("$SRC/loose", "$TREE/docs"), removeFiles("$SRC/loose")), inPlace: true},
	{name: "mv-out", script: `mv $MNT/docs/fresh $OUT`,
		does: do(mirror("$TREE/docs/fresh", "$OUT/fresh"), remove("$TREE/docs/fresh")), inPlace: true},
	{name: "rename", script: `mv $MNT/docs/report $MNT/keep`, does: do(move("$TREE/docs/report", "$TREE/keep/report"))},
	{name: "rename-over", script: `mv $MNT/docs/fresh $MNT/docs/report`, does: do(move("$TREE/docs/fresh", "$TREE/docs/report"))},
	{name: "rename-folder", script: `mv $MNT/docs/sub $MNT/keep`, does: do(move("$TREE/docs/sub", "$TREE/keep/sub"))},
	{name: "ln", script: `ln $MNT/docs/report $MNT/keep/linked`, does: do(mirror("$TREE/docs/report", "$TREE/keep/linked"))},
	{name: "truncate", script: `truncate -c -s 20001 $MNT/docs/report`, does: do(truncate("$TREE/docs/report", 20001))},
	{name: "dd", script: `dd if=$SRC/loose/medium of=$MNT/docs/report bs=7000 seek=1 conv=notrunc,nocreat,fsync status=none`,
		does: do(writeAt("$SRC/loose/medium", "$TREE/docs/report", 7000)), inPlace: true, syncs: true},
	{name: "rm", script: `rm -r $MNT/docs`, does: do(remove("$TREE/docs"))},
	{name: "gzip", script: `gzip $MNT/docs/fresh`,
		does: do(mirror("$TREE/docs/fresh", "$TREE/docs/fresh.gz"), remove("$TREE/docs/fresh")), inPlace: true},
	{name: "tar-in", script: `tar -xzf $SRC/tree.tgz -C $MNT/docs`, does: do(overlay("src/tree", "$TREE/docs")), inPlace: true},
	{name: "tar-within", script: `tar -cf $MNT/keep/docs.tar -C $MNT/docs .`,
		does: do(mirror("$TREE/docs", "$TREE/keep/docs.tar")), inPlace: true},
	{name: "rsync", script: `rsync -aH --delete $SOURCE/ $MNT/docs`, does: do(mirror("$SOURCE", "$TREE/docs")), inPlace: true},
	{name: "rsync-move", script: `rsync -a --remove-source-files $SRC/loose/ $MNT/docs`,
		does: do(overlay("$SRC/loose", "$TREE/docs"), removeFiles("$SRC/loose")), inPlace: true},
	{name: "sqlite3", inPlace: true, syncs: true, does: do(write("$TREE/docs/rows.db", "ok\n3000\n6000\n")),
		script: `sqlite3 -bail $MNT/docs/rows.db 'create table t(n, padding)' 'insert into t values (3000, randomblob(30000))' \
			'insert into t values (6000, randomblob(60000))'`},
}
