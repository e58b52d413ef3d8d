package segment

import (
	"bytes"
	"testing"

	"github.com/rdcfs/rdcfs/codec"
)

func sampleRecord(t testing.TB, c codec.Codec) Record {
	record, err := Encode(new([MaxRecord]byte), bytes.Repeat([]byte("aaaaaaaabc"), 20), c)
	if err != nil {
		t.Fatal(err)
	}
	record.Stamp(1, 2)
	return record
}

func TestChecksumCoversEveryBitAndTheIdentity(t *testing.T) {
	record := sampleRecord(t, codec.RDC)
	if record.Verify(1, 2) != nil || record.Verify(1, 3) == nil || record.Verify(2, 2) == nil {
		t.Error("a record must verify as its own block of its own store, and as no other")
	}
	for bit := range 8 * len(record) {
		record[bit/8] ^= 1 << (bit % 8)
		if record.Verify(1, 2) == nil {
			t.Errorf("bit %d flips unnoticed", bit)
		}
		record[bit/8] ^= 1 << (bit % 8)
	}
}

func FuzzRecord(f *testing.F) {
	for _, c := range codec.All() {
		f.Add([]byte(sampleRecord(f, c)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		record := First(data)
		if record == nil {
			return
		}
		if n, err := record.Decode(make([]byte, codec.BlockSize), codec.BlockSize); len(record) > len(data) || err == nil && n > codec.BlockSize {
			t.Errorf("a record of %d bytes out of %d decodes to %d", len(record), len(data), n)
		}
	})
}
