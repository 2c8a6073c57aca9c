// Package bpfrun runs XDP programs without a port, for benchmarks and tests.
package bpfrun

import (
	"errors"
	"runtime"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// maxGrowth is more than a program of ours ever adds to a frame.
const maxGrowth = 128

// Repeat has the kernel run an XDP program on a frame exactly so many times, each
// on the output of the last. It returns the last verdict and frame, and the CPU
// time of all, which leaves out other processes' turns.
func Repeat(program *ebpf.Program, frame []byte, times uint32) (verdict uint32, last []byte, took time.Duration, err error) {
	// A signal would end the run, and the library would begin it again.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var all, before unix.Sigset_t
	all.Val[0] = ^all.Val[0]
	if err := unix.PthreadSigmask(unix.SIG_BLOCK, &all, &before); err != nil {
		return 0, nil, 0, err
	}
	defer func() { err = errors.Join(err, unix.PthreadSigmask(unix.SIG_SETMASK, &before, nil)) }()

	run := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+maxGrowth), Repeat: times}
	start := threadTime()
	verdict, err = program.Run(&run)
	return verdict, run.DataOut, threadTime() - start, err
}

func threadTime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t) // every Linux has this clock
	return time.Duration(t.Nano())
}
