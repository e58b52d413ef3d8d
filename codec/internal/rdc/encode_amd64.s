//go:build !purego

#include "go_asm.h"
#include "textflag.h"

#define TEXT_   (encoder_output+output_text)
#define CODED   (encoder_output+output_coded)
#define CURSOR  (encoder_output+output_cursor)

// threes gathers the three bytes at each of eight positions into a lane.
DATA threes<>+0(SB)/8, $0x8003020180020100
DATA threes<>+8(SB)/8, $0x8005040380040302
DATA threes<>+16(SB)/8, $0x8007060580060504
DATA threes<>+24(SB)/8, $0x8009080780080706
GLOBL threes<>(SB), RODATA|NOPTR, $32

DATA lanes<>+0(SB)/8, $0x0706050403020100
GLOBL lanes<>(SB), RODATA|NOPTR, $8

#define SPLAT(value, x, y) \
	MOVL         value, AX; \
	VMOVD        AX, x;     \
	VPBROADCASTD x, y

// The frame holds three arrays with a 32-bit lane for each position of the chunk.
#define SLOTS   0
#define ENTRIES (4*const_chunk)
#define EARLIER (8*const_chunk)

#define ENC   DI
#define CHUNK SI // the chunk's text
#define I     CX // position in the chunk
#define FRAME R8 // the three arrays, aligned

// SWAP puts the entry for position I+k in the table and keeps the one it replaces.
#define SWAP(k) \
	MOVL (SLOTS+4*k)(FRAME)(I*4), AX;   \
	MOVL (ENTRIES+4*k)(FRAME)(I*4), BX; \
	MOVL encoder_table(ENC)(AX*4), DX;  \
	MOVL BX, encoder_table(ENC)(AX*4);  \
	MOVL DX, (EARLIER+4*k)(FRAME)(I*4)

// DISTANCES gives the distances of eight positions from I+k, 0xFFFF at most.
#define DISTANCES(k, y) \
	VMOVDQU (ENTRIES+4*k)(FRAME)(I*4), y;    \
	VPSUBD  (EARLIER+4*k)(FRAME)(I*4), y, y; \
	VPMINUD Y8, y, y

// func scanAMD64(e *encoder, at int) int
//
// The twin of scanGo, as three loops of which only the second is scalar.
TEXT ·scanAMD64(SB), 0, $3136-24
	MOVQ e+0(FP), ENC
	MOVQ at+8(FP), R9
	ANDQ $(const_maxBlock-const_chunk), R9
	LEAQ TEXT_(ENC)(R9*1), CHUNK
	LEAQ 63(SP), FRAME
	ANDQ $-64, FRAME

	VMOVDQU   threes<>(SB), Y8
	SPLAT($const_hashFactor, X9, Y9)
	SPLAT($8, X10, Y10)
	LEAL      const_placeBias(R9), BX
	SPLAT(BX, X11, Y11)
	VPMOVZXBD lanes<>(SB), Y0
	VPADDD    Y0, Y11, Y11
	XORL      I, I

hash:
	VBROADCASTI128 (CHUNK)(I*1), Y0
	VPSHUFB        Y8, Y0, Y0
	VPMULLD        Y9, Y0, Y0
	VPSRLD         $(32-const_tableBits), Y0, Y1
	VPSLLD         $const_tableBits, Y0, Y0
	VPADDD         Y11, Y0, Y0
	VPADDD         Y10, Y11, Y11
	VMOVDQU        Y1, SLOTS(FRAME)(I*4)
	VMOVDQU        Y0, ENTRIES(FRAME)(I*4)
	ADDL           $8, I
	CMPL           I, $const_chunk
	JCS            hash

	XORL I, I

swap:
	SWAP(0)
	SWAP(1)
	SWAP(2)
	SWAP(3)
	SWAP(4)
	SWAP(5)
	SWAP(6)
	SWAP(7)
	ADDL $8, I
	CMPL I, $const_chunk
	JCS  swap

	SPLAT($0xFFFF, X8, Y8)
	SPLAT($0x10001, X9, Y9)
	SPLAT($(const_maxDistance*0x10001), X10, Y10)
	LEAQ encoder_distance(ENC)(R9*2), R10
	SHRQ $3, R9
	LEAQ encoder_matched(ENC)(R9*1), R9
	XORL I, I
	XORL BX, BX

compare:
	DISTANCES(0, Y0)
	DISTANCES(8, Y1)
	VPACKUSDW Y1, Y0, Y0
	VPERMQ    $0xD8, Y0, Y0

	// Three equal bytes are a run, which has distance 1.
	VMOVDQU   1(CHUNK)(I*1), X1
	VPCMPEQB  (CHUNK)(I*1), X1, X2
	VPCMPEQB  2(CHUNK)(I*1), X1, X1
	VPAND     X2, X1, X1
	VPMOVSXBW X1, Y1
	VPBLENDVB Y1, Y9, Y0, Y0
	VMOVDQU   Y0, (R10)(I*2)

	VPMINUW      Y10, Y0, Y1
	VPCMPEQW     Y1, Y0, Y0
	VEXTRACTI128 $1, Y0, X1
	VPACKSSWB    X1, X0, X0
	VPMOVMSKB    X0, AX
	MOVW         AX, (R9)
	POPCNTL      AX, AX
	ADDL         AX, BX
	ADDQ         $2, R9
	ADDL         $16, I
	CMPL         I, $const_chunk
	JCS          compare

	VZEROUPPER
	MOVQ BX, ret+16(FP)
	RET

#undef CHUNK
#undef I
#undef FRAME

// S, D, WORD_, CONTROL and ROOM are the fields of cursor.
#define S        SI
#define D        R8
#define WORD_    R9
#define CONTROL  R10
#define ROOM     R11
#define AT       R12 // the match in hand
#define N        R13 // its length, less minLength
#define DISTANCE R14
#define MATCHES  R15 // bits of matched
#define CODE     BX

// MATCHES_FROM is matchesFrom.
#define MATCHES_FROM(at) \
	MOVL  at, AX;                              \
	MOVL  at, CX;                              \
	SHRL  $3, AX;                              \
	ANDL  $7, CX;                              \
	SHRXQ CX, encoder_matched(ENC)(AX*1), MATCHES

// PUT_LITERALS is putLiterals. It leaves the place of the new control word in DX.
#define PUT_LITERALS \
	LEAL    (D)(ROOM*1), DX;        \
	LEAL    (S)(ROOM*1), AX;        \
	VMOVDQU TEXT_(ENC)(S*1), X1;    \
	VMOVDQU TEXT_(ENC)(AX*1), X2;   \
	VMOVDQU X1, CODED(ENC)(D*1);    \
	MOVW    $0, CODED(ENC)(DX*1);   \
	VMOVDQU X2, (CODED+2)(ENC)(DX*1)

// func parseCommonAMD64(e *encoder, size int)
//
// The twin of parseCommonGo. AT stays below size, and the output grows by at
// most 9 bits a byte, so every access is within the encoder's arrays.
TEXT ·parseCommonAMD64(SB), NOSPLIT, $8-16
	MOVQ e+0(FP), ENC
	MOVQ size+8(FP), AX
	SUBQ $const_maxCommon, AX
	MOVQ AX, end-8(SP)
	MOVQ (CURSOR+cursor_s)(ENC), S
	MOVQ (CURSOR+cursor_d)(ENC), D
	MOVQ (CURSOR+cursor_word)(ENC), WORD_
	MOVQ (CURSOR+cursor_control)(ENC), CONTROL
	MOVQ (CURSOR+cursor_room)(ENC), ROOM
	MOVQ S, AT

search:
	CMPQ   AT, end-8(SP)
	JGE    done
	MATCHES_FROM(AT)
	TZCNTQ MATCHES, AX
	JCC    found
	ADDL   $56, AT
	JMP    search

found:
	ADDL AX, AT
	PCALIGN $32

match:
	CMPQ AT, end-8(SP)
	JGE  done

	// Each pass waits on this chain of loads; the rest runs in its shadow.
	// It compares words because vector registers take longer to reach and leave.
	MOVWLZX encoder_distance(ENC)(AT*2), DISTANCE
	LEAQ    (TEXT_+const_minLength)(ENC)(AT*1), DX
	MOVQ    (DX), AX
	MOVQ    8(DX), CX
	MOVQ    16(DX), N
	SUBQ    DISTANCE, DX
	XORQ    (DX), AX
	XORQ    8(DX), CX
	XORQ    16(DX), N
	TZCNTQ  N, N
	ADDL    $128, N
	TZCNTQ  CX, CX
	LEAL    64(CX), CX
	CMOVLCC CX, N
	TZCNTQ  AX, AX
	CMOVLCC AX, N
	SHRL    $3, N
	MATCHES_FROM(AT)
	SHRQ    $const_minLength, MATCHES

	// The code of a copy, and in DX its greatest length.
	LEAL    -const_minDistance(DISTANCE), CODE
	MOVL    $0xFF0F, AX
	PDEPL   AX, CODE, CODE
	LEAL    const_minLength(N), AX
	SHLL    $4, AX
	LEAL    (const_minLength-const_minLongCopy)(N), CX
	SHLL    $16, CX
	ORL     $(const_longCopy<<4+1<<24), CX // bit 24 says that a code has a third byte
	CMPL    N, $(const_minLongCopy-const_minLength)
	CMOVLCC CX, AX
	ORL     AX, CODE
	MOVL    $const_maxCommon, DX
	CMPL    DISTANCE, DX
	CMOVLCS DISTANCE, DX

	// The same for a run.
	MOVBLZX TEXT_(ENC)(AT*1), AX
	SHLL    $8, AX
	ADDL    N, AX
	MOVL    $(const_minLongRun-1), CX
	CMPL    DISTANCE, $1
	CMOVLEQ AX, CODE
	CMOVLEQ CX, DX
	LEAL    const_minLength(N), AX
	CMPL    AX, DX
	JHI     longer

literals:
	MOVL AT, CX
	SUBL S, CX
	PUT_LITERALS
	CMPL CX, $const_groupItems
	JCC  wholeGroup

	// A new group starts unless the code fits in the last one.
	ADDL    CX, D
	LEAL    2(D), AX
	CMPL    CX, ROOM
	CMOVLCC AX, D
	CMOVLCC DX, WORD_
	MOVL    $0, AX
	CMOVLCC AX, CONTROL
	NOTL    CX
	ADDL    CX, ROOM
	ANDL    $(const_groupItems-1), ROOM
	BTSL    ROOM, CONTROL
	MOVW    CONTROL, CODED(ENC)(WORD_*1)
	MOVL    CODE, CODED(ENC)(D*1)
	SHRL    $24, CODE
	LEAL    2(D)(CODE*1), D

	LEAL   const_minLength(AT)(N*1), S
	MOVL   S, AT
	SHRXQ  N, MATCHES, MATCHES
	TZCNTQ MATCHES, AX
	JCS    search
	ADDL   AX, AT
	JMP    match

longer:
	// Only a copy that may go on is worth staying for.
	CMPL DISTANCE, $const_maxCommon
	JLS  done
	LEAQ TEXT_(ENC)(AT*1), CX
	MOVQ CX, DX
	SUBQ DISTANCE, DX
	MOVL AX, N

compare32:
	VMOVDQU   (CX)(N*1), Y0
	VPCMPEQB  (DX)(N*1), Y0, Y0
	VPMOVMSKB Y0, AX
	NOTL      AX
	TZCNTL    AX, AX
	LEAL      (N)(AX*1), N
	JCC       measured
	CMPL      N, $const_maxCopy
	JCS       compare32

measured:
	MOVL    $const_maxCopy, AX
	CMPL    N, AX
	CMOVLHI AX, N
	CMPL    N, DISTANCE
	JHI     done
	LEAL    (AT)(N*1), AX
	CMPQ    AX, size+8(FP)
	JHI     done
	LEAL    -const_minLongCopy(N), AX
	SHLL    $16, AX
	ANDL    $0xFF00FFFF, CODE
	ORL     AX, CODE
	SUBL    $const_minLength, N
	XORL    MATCHES, MATCHES
	JMP     literals

wholeGroup:
	MOVL DX, WORD_
	XORL CONTROL, CONTROL
	ADDL $(2+const_groupItems), D
	ADDL $const_groupItems, S
	JMP  literals

done:
	MOVQ S, (CURSOR+cursor_s)(ENC)
	MOVQ D, (CURSOR+cursor_d)(ENC)
	MOVQ WORD_, (CURSOR+cursor_word)(ENC)
	MOVQ CONTROL, (CURSOR+cursor_control)(ENC)
	MOVQ ROOM, (CURSOR+cursor_room)(ENC)
	VZEROUPPER
	RET
