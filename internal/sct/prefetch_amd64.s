#include "textflag.h"

// func prefetch(lines *uintptr, n uint)
TEXT ·prefetch(SB), NOSPLIT, $0-16
	MOVQ lines+0(FP), AX
	MOVQ n+8(FP), CX
loop:
	MOVQ (AX), BX
	PREFETCHT0 (BX)
	ADDQ $8, AX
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
