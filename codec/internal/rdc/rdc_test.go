package rdc

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/rdcfs/rdcfs/codec/internal/corpus"
)

func encodeGo(dst, src []byte) int {
	e := encoders.Get().(*encoder)
	defer encoders.Put(e)
	return e.encode(dst, src, (*encoder).scanGo, (*encoder).parseCommonGo)
}

func decodeGo(dst, src []byte) (int, error) {
	d, s, control := decodeGroupsGo(dst, src)
	return decodeRest(dst, src, d, s, control)
}

func decodeSlowly(dst, src []byte) (int, error) { return decodeRest(dst, src, 0, 0, noItems) }

func encoded(encode func(dst, src []byte) int, plain []byte) []byte {
	dst := make([]byte, 2*maxBlock)
	return dst[:encode(dst, plain)]
}

// checkDecoders runs every decoder between fences and requires one verdict.
func checkDecoders(t *testing.T, fences *corpus.Fences, coded []byte, room int) ([]byte, error) {
	t.Helper()
	want := make([]byte, room)
	n, wantErr := decodeSlowly(want, coded)
	for i, decode := range []func(dst, src []byte) (int, error){Decode, decodeGo} {
		for _, atEnd := range []bool{false, true} {
			dst, src := fences.Place(room, coded, atEnd)
			m, err := decode(dst, src)
			if fmt.Sprint(err) != fmt.Sprint(wantErr) || !bytes.Equal(dst[:m], want[:n]) {
				t.Fatalf("decoder %d: %d bytes, %v; want %d, %v", i, m, err, n, wantErr)
			}
		}
	}
	return want[:n], wantErr
}

func checkEncoders(t *testing.T, fences *corpus.Fences, plain []byte) {
	t.Helper()
	fast := encoded(Encode, plain)
	if twin := encoded(encodeGo, plain); !bytes.Equal(fast, twin) {
		t.Fatalf("the twins code %d bytes differently, in %d and %d", len(plain), len(fast), len(twin))
	}
	for _, coded := range [][]byte{fast, encoded(EncodeMax, plain)} {
		if got, err := corpus.StrictRDC(coded); err != nil || !bytes.Equal(got, plain) {
			t.Fatalf("strict decoder: %d of %d bytes, %v", len(got), len(plain), err)
		}
		if got, err := checkDecoders(t, fences, coded, len(plain)); err != nil || !bytes.Equal(got, plain) {
			t.Fatalf("decoded %d of %d bytes, %v", len(got), len(plain), err)
		}
	}
	if len(plain) > 0 {
		exact := make([]byte, len(fast))
		if Encode(exact, plain) != len(fast) || Encode(exact[1:], plain) != 0 {
			t.Fatalf("a block of %d coded bytes does not need exactly that room", len(fast))
		}
	}
}

func TestEncodersAndDecodersAgree(t *testing.T) {
	fences := corpus.NewFences(t)
	for seed := range uint64(600) {
		checkEncoders(t, fences, corpus.Mixed(seed, int(seed)))
	}
	for seed := range uint64(100) {
		checkEncoders(t, fences, corpus.Mixed(seed, maxBlock-int(seed/2)))
	}
	for _, plain := range [][]byte{
		corpus.Text(1, maxBlock), corpus.Runs(1, maxBlock), make([]byte, maxBlock),
		corpus.Random(1, maxBlock, 256), corpus.Random(1, maxBlock, 2),
	} {
		checkEncoders(t, fences, plain)
	}
}

func TestDecodersAgreeOnDamage(t *testing.T) {
	fences := corpus.NewFences(t)
	for seed := range uint64(3000) {
		size := 100 + int(seed)
		coded := encoded(Encode, corpus.Mixed(seed, size))
		noise := corpus.Random(seed, 4, 256)
		coded[(int(noise[0])<<8|int(noise[1]))%len(coded)] = noise[2]
		_, _ = checkDecoders(t, fences, coded, size+int(noise[3])-100)
		_, _ = checkDecoders(t, fences, coded[:int(seed)%len(coded)], size)
	}
}

func TestOverlappingCopies(t *testing.T) {
	// "abc", 15 bytes from 3 back, 271 from 4 back, then literals to keep the
	// codes within reach of the fast loops.
	coded := append([]byte("\x00\x18abc\xF0\x00\x21\x00\xFF0123456789A\x00\x00"), "0123456789ABCDEF"...)
	want := bytes.Repeat([]byte("abc"), 6)
	want = append(want, bytes.Repeat([]byte("cabc"), 68)[:271]...)
	want = append(want, "0123456789A0123456789ABCDEF"...)
	got, err := checkDecoders(t, corpus.NewFences(t), coded, maxBlock)
	if err != nil || !bytes.Equal(got, want) {
		t.Fatalf("got %q, %v", got, err)
	}
	if _, err := corpus.StrictRDC(coded); err == nil {
		t.Error("the strict decoder accepts an overlapping copy")
	}
}

func TestShortPeriodsUseLongCopies(t *testing.T) {
	for period := 2; period <= 20; period++ {
		plain := bytes.Repeat([]byte("abcdefghijklmnopqrst"[:period]), maxBlock)[:maxBlock]
		for i, encode := range []func(dst, src []byte) int{Encode, EncodeMax} {
			if n := len(encoded(encode, plain)); n > maxBlock/50 {
				t.Errorf("encoder %d: period %d takes %d bytes", i, period, n)
			}
		}
	}
}

func TestRepeatedNoiseShrinks(t *testing.T) {
	for _, period := range []int{300, 512, 1000, 1024, 2048, 3000, 4096, maxDistance} {
		plain := bytes.Repeat(corpus.Random(1, period, 256), 60)[:maxBlock]
		if n := len(encoded(Encode, plain)); n > 2*period+300 {
			t.Errorf("period %d takes %d bytes", period, n)
		}
	}
}

func TestOutputIgnoresEarlierBlocks(t *testing.T) {
	for size := 1; size < 5000; size += 37 {
		plain := corpus.Random(1, size, 40)
		encoded(Encode, make([]byte, maxBlock))
		first := encoded(Encode, plain)
		encoded(Encode, corpus.Random(2, maxBlock, 256))
		if !bytes.Equal(first, encoded(Encode, plain)) {
			t.Fatalf("%d bytes code in two ways", size)
		}
	}
}

func FuzzDecodeTwins(f *testing.F) {
	for seed := range uint64(8) {
		f.Add(encoded(Encode, corpus.Mixed(seed, 600)), uint16(600))
	}
	fences := corpus.NewFences(f)
	f.Fuzz(func(t *testing.T, coded []byte, room uint16) {
		_, _ = checkDecoders(t, fences, coded[:min(len(coded), 2*maxBlock)], int(room)%(maxBlock+1))
	})
}

func FuzzEncodeTwins(f *testing.F) {
	for seed := range uint64(8) {
		f.Add(corpus.Mixed(seed, 300), seed, uint16(seed*600))
	}
	fences := corpus.NewFences(f)
	f.Fuzz(func(t *testing.T, tail []byte, seed uint64, size uint16) {
		plain := append(corpus.Mixed(seed, int(size)%maxBlock), tail...)
		checkEncoders(t, fences, plain[:min(len(plain), maxBlock)])
	})
}
