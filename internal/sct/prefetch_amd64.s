#include "textflag.h"

// func prefetch(a, b unsafe.Pointer)
TEXT ·prefetch(SB), NOSPLIT, $0-16
	MOVQ a+0(FP), AX
	MOVQ b+8(FP), BX
	PREFETCHT0 (AX)
	PREFETCHT0 (BX)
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
