package sweep

// nowhere is the place in a state of what the judge does not read.
const nowhere = "nowhere"

// wayTools are for the setups. Each makes "way" lead to its argument.
const wayTools = `
link() { ln -s $1 way; }
bind() { mkdir way; mount --bind $1 way; }
bind_ro() { bind $1; mount -o remount,bind,ro way; }
`

const anyVolume = "VOLUME MNT"

func tree(place string) map[string]string { return map[string]string{"TREE": place} }

var (
	part       = tree("volume/live/part")
	snapshot   = tree("volume/snapshots/third")
	theRemote  = map[string]string{"VOLUME": "remote", "TREE": "remote/live"}
	noVolume   = map[string]string{"VOLUME": nowhere, "TREE": nowhere}
	innerSrc   = map[string]string{"SRC": "volume/live/inner"}
	innerTree  = map[string]string{"SOURCE": "volume/live/inner"}
	innerOut   = map[string]string{"OUT": "volume/live/inner"}
	unknownOut = map[string]string{"OUT": nowhere}
)

var ways = []way{
	{name: "store", operands: "VOLUME", path: "disk/store/", mounted: true},
	{name: "store-link", operands: "VOLUME STORE", setup: "link disk/store", path: "way"},
	{name: "store-bind", operands: "VOLUME STORE", setup: "bind disk", path: "way/store"},
	{name: "store-read-only", operands: "VOLUME STORE", setup: "bind_ro disk/store", path: "way", readOnly: true},
	{name: "store-folder", operands: "VOLUME STORE", path: "disk/store/journal", means: noVolume},
	{name: "remote", operands: "VOLUME STORE", path: remoteDir, means: theRemote, readOnly: true},

	{name: "mount-link", operands: anyVolume, setup: "link mnt", path: "way", mounted: true},
	{name: "mount-dots", operands: anyVolume, setup: "link mnt/docs", path: "way/..", mounted: true},
	{name: "mount-bind", operands: anyVolume, setup: "bind mnt", path: "way", mounted: true},
	{name: "mount-bind-alone", operands: anyVolume, setup: "bind mnt; umount -i mnt", path: "way", mounted: true},
	{name: "mount-read-only", operands: anyVolume, setup: "bind_ro mnt", path: "way", mounted: true, readOnly: true},
	{name: "mounted-read-only", operands: anyVolume, setup: "rdcfs umount mnt; rdcfs mount -o ro $STORE mnt", path: "mnt", mounted: true, readOnly: true},
	{name: "mount-covered", operands: "VOLUME", setup: "mount -t tmpfs cover mnt", path: "mnt", mounted: true, means: noVolume},
	{name: "folder", operands: anyVolume, path: "mnt/part", mounted: true, means: part},
	{name: "folder-link", operands: anyVolume, setup: "link mnt/part", path: "way", mounted: true, means: part},
	{name: "folder-bind", operands: anyVolume, setup: "bind mnt/part", path: "way", mounted: true, means: part},
	{name: "folder-over-mount", operands: anyVolume, setup: "mount --bind mnt/part mnt", path: "mnt", mounted: true, means: part},
	{name: "snapshot", operands: anyVolume, path: "mnt/.snapshots/third", mounted: true, means: snapshot, readOnly: true},
	{name: "snapshot-bind", operands: anyVolume, setup: "bind mnt/.snapshots/third", path: "way", mounted: true, means: snapshot, readOnly: true},
	{name: "snapshot-mount", operands: anyVolume, setup: "rdcfs mount --snapshot third $STORE way", path: "way", means: snapshot, readOnly: true},
	{name: "remote-mount", operands: anyVolume, setup: "rdcfs mount " + remoteDir + " way", path: "way", means: theRemote, readOnly: true},

	{name: "point-link", operands: "POINT", setup: "link mnt", path: "way"},
	{name: "point-is-store", operands: "POINT", path: storeDir},
	{name: "point-in-store", operands: "POINT", path: storeDir + "/inside"},
	{name: "point-over-segments", operands: "POINT", path: storeDir + "/segments"},
	{name: "point-in-bound-store", operands: "POINT", setup: "bind disk/store", path: "way/journal"},
	{name: "point-over-store", operands: "POINT", path: diskDir},
	{name: "point-over-remote", operands: "POINT", path: remoteDir + "/.."},

	{name: "remote-link", operands: "REMOTE", setup: "link " + remoteDir, path: "$PWD/way"},
	{name: "remote-bind", operands: "REMOTE", setup: "bind " + remoteDir, path: "way"},
	{name: "remote-read-only", operands: "REMOTE", setup: "bind_ro " + remoteDir, path: "way", readOnly: true},
	{name: "remote-in-store", operands: "REMOTE", path: storeDir + "/copy", onlyFor: "rdcfs push", means: map[string]string{"REMOTE": nowhere}},
	{name: "remote-in-remote", operands: "REMOTE", path: remoteDir + "/segments/copy", onlyFor: "rdcfs push", means: map[string]string{"REMOTE": nowhere}},

	{name: "src-read-only", operands: "SRC", setup: "bind_ro src", path: "way", readOnly: true, onlyFor: "rdcfs "},
	{name: "src-in-volume", operands: "SRC", setup: "cp -a src mnt/inner", path: "mnt/inner", mounted: true, means: innerSrc},
	{name: "source-link", operands: "SOURCE", setup: "link src/tree", path: "way"},
	{name: "source-in-volume", operands: "SOURCE", setup: "cp -a src/tree mnt/inner", path: "mnt/inner", mounted: true, means: innerTree},
	{name: "source-bound-in-volume", operands: "SOURCE", setup: "cp -a src/tree mnt/inner; bind mnt/inner", path: "way", mounted: true, means: innerTree},
	{name: "source-is-snapshot", operands: "SOURCE", path: "mnt/.snapshots/first/docs", mounted: true,
		means: map[string]string{"SOURCE": "volume/snapshots/first/docs"}},
	{name: "source-is-dest", operands: "SOURCE", setup: "bind mnt/docs", path: "way", mounted: true, onlyFor: "rdcfs ",
		means: map[string]string{"SOURCE": "volume/live/docs"}},
	{name: "source-in-dest", operands: "SOURCE", setup: "bind mnt/docs/sub", path: "way", mounted: true, onlyFor: "rdcfs ",
		means: map[string]string{"SOURCE": "volume/live/docs/sub"}},
	{name: "source-is-volume", operands: "SOURCE", setup: "bind mnt", path: "way", mounted: true, onlyFor: "rdcfs ",
		means: map[string]string{"SOURCE": "volume/live"}},
	{name: "source-is-store", operands: "SOURCE", setup: "bind disk/store", path: "way", onlyFor: "rdcfs ", unknown: "volume/live"},
	{name: "source-has-store", operands: "SOURCE", setup: "mkdir src/tree/store; mount --bind disk/store src/tree/store",
		path: "src/tree", onlyFor: "rdcfs ", unknown: "src/tree/store"},
	{name: "source-has-volume", operands: "SOURCE", setup: "mkdir src/tree/volume; mount --bind mnt src/tree/volume",
		path: "src/tree", mounted: true, onlyFor: "rdcfs ", unknown: "src/tree/volume"},
	{name: "source-has-dest", operands: "SOURCE", setup: "mkdir src/tree/dest; mount --bind mnt/docs src/tree/dest",
		path: "src/tree", mounted: true, onlyFor: "rdcfs ", unknown: "volume/live"},

	{name: "out-link", operands: "OUT", setup: "link out", path: "$PWD/way", onlyFor: "rdcfs "},
	{name: "out-read-only", operands: "OUT", setup: "bind_ro out", path: "$PWD/way", readOnly: true, onlyFor: "rdcfs "},
	{name: "out-in-volume", operands: "OUT", setup: "mkdir mnt/inner", path: "$PWD/mnt/inner", mounted: true, means: innerOut},
	{name: "out-bound-in-volume", operands: "OUT", setup: "mkdir mnt/inner; bind mnt/inner", path: "$PWD/way", mounted: true, means: innerOut},
	{name: "out-in-input", operands: "OUT", path: "$PWD/mnt/docs/sub", mounted: true, onlyFor: "rdcfs ",
		means: map[string]string{"OUT": "volume/live/docs/sub"}},
	{name: "out-is-mountpoint", operands: "OUT", setup: "[ $VOLUME = mnt ] || { rdcfs mount $STORE mnt; rdcfs umount mnt; }",
		path: "$PWD/mnt", means: unknownOut, onlyFor: "keep-local", unknown: "volume/live/only.remote"},
	{name: "out-in-store", operands: "OUT", path: "$PWD/" + storeDir, means: unknownOut, onlyFor: "rdcfs "},
	{name: "out-in-remote", operands: "OUT", path: "$PWD/" + remoteDir, means: unknownOut, onlyFor: "rdcfs "},
}
