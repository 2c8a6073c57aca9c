#include "textflag.h"

// func prefetch(a, b unsafe.Pointer)
TEXT ·prefetch(SB), NOSPLIT, $0-16
	MOVD a+0(FP), R0
	MOVD b+8(FP), R1
	PRFM (R0), PLDL1KEEP
	PRFM (R1), PLDL1KEEP
	RET

// func prefetchEvery(first unsafe.Pointer, n, stride uintptr)
TEXT ·prefetchEvery(SB), NOSPLIT, $0-24
	MOVD first+0(FP), R0
	MOVD n+8(FP), R1
	MOVD stride+16(FP), R2
loop:
	PRFM (R0), PLDL1KEEP
	ADD  R2, R0
	SUBS $1, R1
	BGT  loop
	RET
