#include "textflag.h"

// func prefetch(base unsafe.Pointer, lines *uint32, n uintptr)
TEXT ·prefetch(SB), NOSPLIT, $0-24
	MOVD base+0(FP), R3
	MOVD lines+8(FP), R0
	MOVD n+16(FP), R1
loop:
	MOVWU.P 4(R0), R2
	ADD  R2<<6, R3, R2
	PRFM (R2), PLDL1KEEP
	SUBS $1, R1
	BGT  loop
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
