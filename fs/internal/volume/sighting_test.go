package volume

import "testing"

func FuzzSighting(f *testing.F) {
	f.Add(sighting{epoch: 3, ino: 400, offset: 1 << 40}.encode())
	f.Fuzz(func(t *testing.T, note []byte) {
		if seen, ok := parseSighting(note); ok {
			if again, ok := parseSighting(seen.encode()); !ok || again != seen || seen.offset < 0 {
				t.Errorf("%+v comes back as %+v", seen, again)
			}
		}
	})
}
