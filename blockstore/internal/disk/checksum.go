package disk

import "hash/crc32"

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Seed ties checksums to one store, so that another store's files never pass.
type Seed uint32

// Sum returns the CRC-32C of p, started from the seed.
func (s Seed) Sum(p []byte) uint32 { return crc32.Update(uint32(s), castagnoli, p) }
