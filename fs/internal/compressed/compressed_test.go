package compressed

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"os/exec"
	"slices"
	"testing"
)

func compress(t testing.TB, data []byte, tool string, flags ...string) []byte {
	t.Helper()
	if _, err := exec.LookPath(tool); err != nil && os.Getenv("CI") != "true" {
		t.Skip(err)
	}
	cmd := exec.Command(tool, append(flags, "-c")...)
	cmd.Stdin = bytes.NewReader(data)
	out, err := cmd.Output()
	if err != nil {
		t.Fatal(err)
	}
	return out
}

func decode(f *Format, stream []byte) ([]byte, error) {
	return io.ReadAll(f.NewReader(bytes.NewReader(stream)))
}

func TestPaddedCutAndDamagedStreams(t *testing.T) {
	var plain []byte
	for i := range 150 {
		plain = fmt.Appendf(plain, "%d %x\n", i, i*i*i)
	}
	for _, f := range formats {
		t.Run(f.Name, func(t *testing.T) {
			one := compress(t, plain, f.Name, "-1")
			if found := Detect(one); found == nil || found.Name != f.Name {
				t.Fatalf("detected %+v", found)
			}
			for zeros := range 24 {
				if f.Name == "xz" { // whose streams and padding come in fours
					zeros *= 4
				}
				got, err := decode(&f, slices.Concat(one, one, make([]byte, zeros)))
				if err != nil || !bytes.Equal(got, slices.Concat(plain, plain)) {
					t.Errorf("two frames and %d zeros gave %d bytes, %v", zeros, len(got), err)
				}
			}
			for size := 10; size < len(one); size += 1 + min(size, len(one)-size)/32 {
				if got, err := decode(&f, one[:size]); !errors.Is(err, io.ErrUnexpectedEOF) || !bytes.HasPrefix(plain, got) {
					t.Errorf("%d of %d bytes gave %d, %v", size, len(one), len(got), err)
				}
			}
			if _, err := decode(&f, slices.Concat(one, make([]byte, 40), []byte("more"))); err == nil {
				t.Error("data after the padding went unnoticed")
			}
			one[len(one)/2] ^= 0x10
			if _, err := decode(&f, one); err == nil || errors.Is(err, io.ErrUnexpectedEOF) {
				t.Errorf("damage gave %v", err)
			}
		})
	}
}

func TestWindowsPastTheLimit(t *testing.T) {
	data := []byte("data")
	smallXZ := compress(t, data, "xz", "-T1", "-0")
	hugeXZ := slices.Clone(smallXZ)
	header := hugeXZ[12:24]
	header[4] = 38 // 2 GiB
	binary.LittleEndian.PutUint32(header[8:], crc32.ChecksumIEEE(header[:8]))
	smallZstd, hugeZstd := compress(t, data, "zstd", "--long=27"), compress(t, data, "zstd", "--long=31")
	for _, pair := range [][2][]byte{{smallXZ, hugeXZ}, {smallZstd, hugeZstd}} {
		f := Detect(pair[0])
		if got, err := decode(f, pair[0]); err != nil || !bytes.Equal(got, data) {
			t.Errorf("%s: %q, %v", f.Name, got, err)
		}
		for _, stream := range [][]byte{pair[1], slices.Concat(pair[0], pair[1])} {
			if _, err := decode(f, stream); !errors.Is(err, errWindow) {
				t.Errorf("%s: %v", f.Name, err)
			}
		}
	}
}
