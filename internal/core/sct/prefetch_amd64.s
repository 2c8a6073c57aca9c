#include "textflag.h"

// func prefetch(base unsafe.Pointer, lines *uint32, n uintptr)
TEXT ·prefetch(SB), NOSPLIT, $0-24
	MOVQ base+0(FP), DX
	MOVQ lines+8(FP), AX
	MOVQ n+16(FP), CX
loop:
	MOVL (AX), BX
	SHLQ $6, BX
	PREFETCHT0 (DX)(BX*1)
	ADDQ $4, AX
	DECQ CX
	JGT  loop
	RET

// func prefetchEvery(first unsafe.Pointer, n, stride uintptr)
TEXT ·prefetchEvery(SB), NOSPLIT, $0-24
	MOVQ first+0(FP), AX
	MOVQ n+8(FP), CX
	MOVQ stride+16(FP), DX
loop:
	PREFETCHT0 (AX)
	ADDQ DX, AX
	DECQ CX
	JGT  loop
	RET
