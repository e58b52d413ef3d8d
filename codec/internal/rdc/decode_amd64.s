//go:build !purego

#include "go_asm.h"
#include "textflag.h"

#define IN       SI  // next byte of src
#define OUT      DI  // next byte of dst
#define IN_LAST  R8  // the last IN at which a step may start
#define OUT_LAST R9  // the last OUT at which a step may start
#define DST      R10
#define DST_END  R11 // the end of dst, less the 32 bytes that a wide store may add
#define FIELD    R12 // selects n and b from a code
#define CONTROL  BX
#define CODE     AX
#define LENGTH   CX
#define DISTANCE DX
#define FROM     R13
#define SIZE     R14 // bytes in the code

// func decodeGroupsAMD64(dst, src []byte) (d, s int, control uint32)
//
// The twin of decodeGroupsGo.
TEXT ·decodeGroupsAMD64(SB), NOSPLIT, $0-68
	MOVQ dst_base+0(FP), DST
	MOVQ dst_len+8(FP), OUT_LAST
	MOVQ src_base+24(FP), IN
	MOVQ src_len+32(FP), IN_LAST
	MOVQ DST, OUT
	MOVL $const_noItems, CONTROL
	LEAQ -32(DST)(OUT_LAST*1), DST_END
	SUBQ $const_dstMargin, OUT_LAST
	JLT  done
	SUBQ $const_srcMargin, IN_LAST
	JLT  done
	ADDQ DST, OUT_LAST
	ADDQ IN, IN_LAST
	MOVL $0xFF0F, FIELD

group:
	MOVWLZX (IN), CONTROL
	SHLL    $16, CONTROL
	ORL     $0x8000, CONTROL
	ADDQ    $2, IN
	PCALIGN $32

step:
	// All the literals before the next code, or before the group's end.
	LZCNTL  CONTROL, LENGTH
	VMOVDQU (IN), X0
	VMOVDQU X0, (OUT)
	ADDQ    LENGTH, IN
	ADDQ    LENGTH, OUT
	SHLXL   LENGTH, CONTROL, CONTROL
	ADDL    CONTROL, CONTROL
	JEQ     groupEnd

	MOVL  (IN), CODE
	PEXTL FIELD, CODE, DISTANCE
	ADDL  $const_minDistance, DISTANCE
	MOVBLZX CODE, LENGTH
	SHRL  $4, LENGTH
	CMPL  LENGTH, $const_longCopy
	JLS   notShortCopy

	MOVQ    OUT, FROM
	SUBQ    DISTANCE, FROM
	CMPQ    FROM, DST
	JLT     stopAtCode
	CMPL    LENGTH, DISTANCE
	JHI     shortOverlap
	VMOVDQU (FROM), X0
	VMOVDQU X0, (OUT)
	ADDQ    $2, IN

advance:
	ADDQ LENGTH, OUT
	CMPQ IN, IN_LAST
	JHI  done
	CMPQ OUT, OUT_LAST
	JLS  step
	JMP  done

groupEnd:
	MOVL $const_noItems, CONTROL
	CMPQ IN, IN_LAST
	JHI  done
	CMPQ OUT, OUT_LAST
	JLS  group
	JMP  done

notShortCopy:
	JNE run

	SHRL    $16, CODE
	MOVBLZX CODE, LENGTH
	ADDL    $const_minLongCopy, LENGTH
	MOVL    $3, SIZE
	CMPL    LENGTH, DISTANCE
	JHI     overlap
	LEAQ    (OUT)(LENGTH*1), CODE
	MOVQ    OUT, FROM
	SUBQ    DISTANCE, FROM
	CMPQ    FROM, DST
	JLT     stopAtCode
	CMPQ    CODE, DST_END
	JHI     stopAtCode
	ADDQ    $3, IN
	XORL    CODE, CODE

copy32:
	VMOVDQU (FROM)(CODE*1), Y0
	VMOVDQU Y0, (OUT)(CODE*1)
	ADDL    $32, CODE
	CMPL    CODE, LENGTH
	JCS     copy32
	JMP     advance

run:
	TESTL        LENGTH, LENGTH
	JNE          longRun
	VPBROADCASTB 1(IN), Y0
	VMOVDQU      Y0, (OUT)
	ANDL         $15, CODE
	LEAL         const_minLength(CODE), LENGTH
	ADDQ         $2, IN
	JMP          advance

longRun:
	LEAL         (const_minLongRun-const_minDistance)(DISTANCE), LENGTH
	LEAQ         (OUT)(LENGTH*1), CODE
	CMPQ         CODE, DST_END
	JHI          stopAtCode
	VPBROADCASTB 2(IN), Y0
	ADDQ         $3, IN
	XORL         CODE, CODE

fill32:
	VMOVDQU Y0, (OUT)(CODE*1)
	ADDL    $32, CODE
	CMPL    CODE, LENGTH
	JCS     fill32
	JMP     advance

shortOverlap:
	MOVL $2, SIZE

overlap:
	// Only foreign encoders copy more than the distance.
	LEAQ (OUT)(LENGTH*1), CODE
	MOVQ OUT, FROM
	SUBQ DISTANCE, FROM
	CMPQ FROM, DST
	JLT  stopAtCode
	CMPQ CODE, DST_END
	JHI  stopAtCode
	ADDQ SIZE, IN
	XORL CODE, CODE

copy1:
	MOVBLZX (FROM)(CODE*1), DISTANCE
	MOVB    DISTANCE, (OUT)(CODE*1)
	INCL    CODE
	CMPL    CODE, LENGTH
	JCS     copy1
	JMP     advance

stopAtCode:
	// Give the code's control bit back.
	SHRL $1, CONTROL
	ORL  $const_noItems, CONTROL

done:
	VZEROUPPER
	SUBQ DST, OUT
	SUBQ src_base+24(FP), IN
	MOVQ OUT, d+48(FP)
	MOVQ IN, s+56(FP)
	MOVL CONTROL, control+64(FP)
	RET
