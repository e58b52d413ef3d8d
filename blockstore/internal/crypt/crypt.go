// Package crypt holds all of the store's cryptography.
//
// A store has one random master key, which each password wraps in a slot. No
// data is encrypted under it directly: every file gets a key of its own, derived
// from the master key, the store's id, the file's purpose and a random salt.
// Nonces are random too, so nothing depends on a counter that a crash or a copy
// of the store could repeat.
package crypt

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"hash"
	"sync"
)

const (
	keySize   = 32
	nonceSize = 12
	tagSize   = 16

	// Overhead is what sealing adds to a message: the nonce before it, and the tag after.
	Overhead = nonceSize + tagSize
)

// Salt is a random value that tells a file from every other, in copies of the
// store too. Plain stores use it as well. Format 1 has none, which reads as zeros.
type Salt [16]byte

// NewSalt returns a value that has never been used.
func NewSalt() (salt Salt) {
	_, _ = rand.Read(salt[:]) // it never fails
	return salt
}

// MarshalText gives the salt in hex.
func (s Salt) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, s[:]), nil }

// UnmarshalText reads what MarshalText gives.
func (s *Salt) UnmarshalText(text []byte) error {
	if len(text) != hex.EncodedLen(len(s)) {
		return hex.ErrLength
	}
	_, err := hex.Decode(s[:], text)
	return err
}

// IsZero reports whether there is no salt.
func (s Salt) IsZero() bool { return s == Salt{} }

// Keys derives the keys of one store. A nil *Keys stands for a plain store.
type Keys struct {
	master   [keySize]byte
	store    string
	blinders sync.Pool
}

// NewKeys makes a master key for the store with the given id.
func NewKeys(store string) *Keys {
	var master [keySize]byte
	_, _ = rand.Read(master[:]) // it never fails
	return keysOf(master, store)
}

func keysOf(master [keySize]byte, store string) *Keys {
	k := &Keys{master: master, store: store}
	blinding := k.derive("blinding", Salt{})
	k.blinders.New = func() any { return &blinder{mac: hmac.New(sha256.New, blinding)} }
	return k
}

func (k *Keys) derive(purpose string, salt Salt) []byte {
	return certain(hkdf.Key(sha256.New, k.master[:], salt[:], "rdcfs "+k.store+" "+purpose, keySize))
}

// certain unwraps what fails only for a wrong length of key, which is constant here.
func certain[T any](result T, err error) T {
	if err != nil {
		panic(err)
	}
	return result
}

type blinder struct {
	mac hash.Hash
	sum [sha256.Size]byte
}

// Blind returns a name for data that says nothing of it to anyone without the key.
func (k *Keys) Blind(data []byte) [16]byte {
	b := k.blinders.Get().(*blinder)
	defer k.blinders.Put(b)
	b.mac.Reset()
	b.mac.Write(data)
	return [16]byte(b.mac.Sum(b.sum[:0]))
}

// Cipher seals the messages of one file with AES-256-GCM, and is safe for
// concurrent use. A nil *Cipher leaves messages as they are.
type Cipher struct {
	block cipher.Block
	aead  cipher.AEAD
}

// Cipher returns the cipher of a file, or nil in a plain store. Random nonces
// allow it 2^32 messages.
func (k *Keys) Cipher(purpose string, salt Salt) *Cipher {
	if k == nil {
		return nil
	}
	return newCipher(k.derive(purpose, salt))
}

func newCipher(key []byte) *Cipher {
	block := certain(aes.NewCipher(key))
	return &Cipher{block: block, aead: certain(cipher.NewGCMWithRandomNonce(block))}
}

// Seal appends the encrypted message to dst, which must not overlap it. The
// context is not stored, and Open needs the same.
func (c *Cipher) Seal(dst, message, context []byte) []byte {
	if c == nil {
		return append(dst, message...)
	}
	return c.aead.Seal(dst, nil, message, context)
}

// Open appends a sealed message to dst, and reports whether it is authentic.
func (c *Cipher) Open(dst, sealed, context []byte) ([]byte, bool) {
	if c == nil {
		return append(dst, sealed...), true
	}
	message, err := c.aead.Open(dst, nil, sealed, context)
	return message, err == nil
}

// Peek decrypts the first len(dst) bytes of a message of unknown length, which
// sealed must hold. They are not authentic: they only say how much to Open.
func (c *Cipher) Peek(dst, sealed []byte) {
	// GCM encrypts in counter mode, from the nonce followed by the number 2.
	var counter [aes.BlockSize]byte
	copy(counter[:], sealed[:nonceSize])
	counter[aes.BlockSize-1] = 2
	cipher.NewCTR(c.block, counter[:]).XORKeyStream(dst, sealed[nonceSize:nonceSize+len(dst)])
}
