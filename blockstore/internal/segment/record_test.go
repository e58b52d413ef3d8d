package segment

import (
	"bytes"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/codec"
)

var (
	salt   = crypt.NewSalt()
	stores = []Secrets{{Seed: 1}, {Seed: 2}, {Seed: 1, Keys: crypt.NewKeys("a")}, {Seed: 1, Keys: crypt.NewKeys("a")}}
)

func sampleRecord(t testing.TB, g Guard, c codec.Codec) []byte {
	record, err := Encode(new(Buffer), bytes.Repeat([]byte("aaaaaaaabc"), 20), c)
	if err != nil {
		t.Fatal(err)
	}
	return g.Append(nil, record, 2)
}

func TestGuardCoversEveryBitAndTheIdentity(t *testing.T) {
	scratch := new(Buffer)
	for _, store := range stores {
		guard := store.Guard(salt)
		stored := sampleRecord(t, guard, codec.RDC)
		for _, other := range stores {
			for _, otherSalt := range []crypt.Salt{salt, crypt.NewSalt(), {}} {
				if passes := other.Guard(otherSalt).Open(stored, scratch) != nil; passes != (other == store && otherSalt == salt) {
					t.Error("a record must pass in its own segment of its own store, and in no other")
				}
			}
		}
		for bit := range 8 * len(stored) {
			stored[bit/8] ^= 1 << (bit % 8)
			if guard.Open(stored, scratch) != nil {
				t.Errorf("bit %d flips unnoticed", bit)
			}
			stored[bit/8] ^= 1 << (bit % 8)
		}
	}
}

func TestScanFindsEveryRecord(t *testing.T) {
	for _, store := range stores {
		data := store.Header(salt)
		for _, c := range codec.All() {
			data = append(data, sampleRecord(t, store.Guard(salt), c)...)
		}
		found := 0
		store.Guard(salt).Scan(data, FileHeaderSize, func(Record, int, int) { found++ })
		if found != len(codec.All()) || !store.Intact(data, salt) || store.Intact(data[:len(data)-1], salt) {
			t.Errorf("found %d records", found)
		}
	}
}

func FuzzRecord(f *testing.F) {
	for _, c := range codec.All() {
		f.Add(sampleRecord(f, stores[0].Guard(salt), c))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, store := range stores[1:3] {
			if end := store.Guard(salt).Scan(data, 0, nil); end > len(data) {
				t.Errorf("the records of %d bytes end at %d", len(data), end)
			}
		}
		record := Record(stores[0].Guard(salt).first(data))
		if record == nil {
			return
		}
		if n, err := record.Decode(make([]byte, codec.BlockSize), codec.BlockSize); len(record) > len(data) || err == nil && n > codec.BlockSize {
			t.Errorf("a record of %d bytes out of %d decodes to %d", len(record), len(data), n)
		}
	})
}
