package rdc

// Encode codes src into dst and returns the coded length, or 0 if dst is too short.
func Encode(dst, src []byte) int {
	var table [4096]uint16
	d, word, items := 0, 0, 0
	for s := 0; s < len(src); items++ {
		if d+5 > len(dst) {
			return 0
		}
		if items%groupItems == 0 {
			word, dst[d], dst[d+1] = d, 0, 0
			d += 2
		}
		n, distance := 0, 0
		if s+3 <= len(src) {
			h := (uint32(src[s]) | uint32(src[s+1])<<8 | uint32(src[s+2])<<16) * 0x9E3779B1 >> 20
			distance, table[h] = s-int(table[h]), uint16(s)
			for distance <= maxDistance && n < min(distance, maxCopy, len(src)-s) && src[s+n] == src[s+n-distance] {
				n++
			}
		}
		if n < minLength {
			dst[d] = src[s]
			d++
			s++
			continue
		}
		dst[word+1-items%groupItems/8] |= 0x80 >> (items % 8)
		field := distance - minDistance
		dst[d], dst[d+1] = byte(n<<4|field&15), byte(field>>4)
		if n >= minLongCopy {
			dst[d], dst[d+2] = byte(longCopy<<4|field&15), byte(n-minLongCopy)
			d++
		}
		d += 2
		s += n
	}
	return d
}

// EncodeMax codes src as Encode does.
func EncodeMax(dst, src []byte) int { return Encode(dst, src) }
