// Package catalog lays a file tree and its snapshots out in the index.
//
// Numbers in keys are 8 bytes, big-endian:
//
//	L ino 0            inode
//	L dir 1 cookie     directory entry
//	L ino 2 block      slot: what the file holds from byte block * 16,384 on
//	L ino 3 name NUL   extended attribute
//	L 0   4 ino        the inode awaits trimming or deletion
//	H ... death        an earlier value of the L key that is the same after its first byte
//	S id               snapshot
//	P id               the snapshot is held
//	G                  the mode and owner of the directory of snapshots
//	V                  state
//	W                  how far a sweep has come
//
// Time passes in epochs. A snapshot's id is the epoch that it ended. L and H
// values start with the epoch of their birth, and a snapshot sees those that
// were born in its epoch or before, and died after it. So a snapshot costs
// nothing until a key that it sees is changed, and the live tree never looks
// at H.
package catalog

import "encoding/binary"

const (
	liveSpace     = 'L'
	historySpace  = 'H'
	snapshotSpace = 'S'
	holdSpace     = 'P'
	stateKey      = "V"

	kindOffset   = 9
	prefixLength = kindOffset + 1
	numberLength = 8
)

type kind byte

const (
	kindInode kind = iota
	kindEntry
	kindSlot
	kindXattr
	kindUnfinished
)

// Ino numbers an inode. Numbers are never used twice.
type Ino uint64

const (
	// Root is the top directory.
	Root Ino = 1
	// InoBits is the width of an inode number.
	InoBits = 40
	// MaxIno is one more than the highest inode number.
	MaxIno Ino = 1<<InoBits - 1
)

func appendPrefix(buf []byte, ino Ino, k kind) []byte {
	return append(binary.BigEndian.AppendUint64(append(buf, liveSpace), uint64(ino)), byte(k))
}

func prefix(ino Ino, k kind) string {
	return string(appendPrefix(make([]byte, 0, prefixLength), ino, k))
}

func numberedKey(ino Ino, k kind, n uint64) string {
	return string(binary.BigEndian.AppendUint64(appendPrefix(make([]byte, 0, prefixLength+numberLength), ino, k), n))
}

// The NUL keeps any key from being the start of another, which H keys rely on.
func xattrKey(ino Ino, name string) string { return prefix(ino, kindXattr) + name + "\x00" }

func encodeNumber(n uint64) string {
	return string(binary.BigEndian.AppendUint64(make([]byte, 0, numberLength), n))
}

// numberAt returns 0 for a key that is too short.
func numberAt(key string, at int) (n uint64) {
	if at >= 0 && at+numberLength <= len(key) {
		for i := range numberLength {
			n = n<<8 | uint64(key[at+i])
		}
	}
	return n
}

func inoOf(key string) Ino { return Ino(numberAt(key, 1)) }

func isSlot(key string) bool { return len(key) > kindOffset && kind(key[kindOffset]) == kindSlot }

func isInode(key string) bool { return len(key) == prefixLength && kind(key[kindOffset]) == kindInode }

func historyPrefix(liveKey string) string { return string(historySpace) + liveKey[1:] }

func historyKey(liveKey string, death SnapshotID) string {
	return historyPrefix(liveKey) + encodeNumber(uint64(death))
}

func deathOf(historyKey string) SnapshotID {
	return SnapshotID(numberAt(historyKey, len(historyKey)-numberLength))
}

func liveKeyOf(historyKey string) string {
	return string(liveSpace) + historyKey[1:max(len(historyKey)-numberLength, 1)]
}

const (
	liveStart, liveEnd       = string(liveSpace), string(liveSpace) + "\xff"
	historyStart, historyEnd = string(historySpace), string(historySpace) + "\xff"
)
