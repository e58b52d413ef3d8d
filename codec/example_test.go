package codec_test

import (
	"bytes"
	"fmt"
	"log"

	"github.com/rdcfs/rdcfs/codec"
)

func Example() {
	plain := bytes.Repeat([]byte("-"), 1000)

	coded := make([]byte, len(plain))
	used, n, err := codec.Auto.Encode(coded, plain)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(used, n)

	// Keep used and n with the block: decoding needs both.
	back := make([]byte, codec.BlockSize)
	size, err := used.Decode(back, coded, n)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(bytes.Equal(back[:size], plain))
	// Output:
	// rdc 5
	// true
}

func ExampleCodec_Encode_stored() {
	dst := make([]byte, codec.BlockSize)
	_, n, err := codec.RDC.Encode(dst, []byte("too short"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%d %s\n", n, dst[:-n])
	// Output: -9 too short
}

func ExampleParse() {
	fmt.Println(codec.Parse("RDC-Max"))
	_, err := codec.Parse("gzip")
	fmt.Println(err)
	// Output:
	// rdc-max <nil>
	// unknown codec "gzip"; choose one of rdc, rdc-max, lzw, rlw, rle, auto, zstd, none
}
