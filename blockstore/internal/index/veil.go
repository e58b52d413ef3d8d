package index

import (
	"sync"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
)

// veil hides an encrypted store's pages from badger: their keys are blinded, and
// each value is a salt followed by the page, sealed under that salt's key.
type veil struct {
	keys *crypt.Keys // nil in a plain store

	mu      sync.Mutex
	salt    crypt.Salt
	sealed  int // under salt
	ciphers map[crypt.Salt]*crypt.Cipher
}

const sealsPerSalt, maxCiphers = 1 << 28, 1024

func newVeil(keys *crypt.Keys) *veil {
	return &veil{keys: keys, salt: crypt.NewSalt(), ciphers: map[crypt.Salt]*crypt.Cipher{}}
}

// key returns where badger keeps a page.
func (v *veil) key(ref pageRef) []byte {
	key := append(append(make([]byte, 0, 2+len(ref.firstKey)), pageSpace, ref.level), ref.firstKey...)
	if v.keys == nil {
		return key
	}
	blinded := v.keys.Blind(key)
	return append(key[:1], blinded[:]...)
}

func (v *veil) seal(page []byte) []byte {
	if v.keys == nil {
		return page
	}
	v.mu.Lock()
	if v.sealed++; v.sealed == sealsPerSalt {
		v.salt, v.sealed = crypt.NewSalt(), 0
	}
	salt := v.salt
	v.mu.Unlock()
	return v.cipher(salt).Seal(append(make([]byte, 0, len(salt)+len(page)+crypt.Overhead), salt[:]...), page, nil)
}

// open returns nil for a value that is not authentic.
func (v *veil) open(stored []byte) []byte {
	const saltSize = len(crypt.Salt{})
	if v.keys == nil {
		return stored
	} else if len(stored) < saltSize {
		return nil
	}
	page, _ := v.cipher(crypt.Salt(stored)).Open(nil, stored[saltSize:], nil)
	return page
}

func (v *veil) cipher(salt crypt.Salt) *crypt.Cipher {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.ciphers[salt] == nil {
		if len(v.ciphers) == maxCiphers {
			clear(v.ciphers)
		}
		v.ciphers[salt] = v.keys.Cipher("index", salt)
	}
	return v.ciphers[salt]
}
