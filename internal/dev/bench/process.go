package bench

import (
	"fmt"
	"math"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// Memory returns a process's resident memory in bytes, now and at its peak. It
// includes the pages of mapped files, and so the connection table.
func Memory(pid int) (now, peak float64, err error) {
	read := func(field string) (kib float64) {
		text, _ := procField(fmt.Sprintf("/proc/%d/status", pid), field)
		if _, scanErr := fmt.Sscanf(text, "%f kB", &kib); scanErr != nil {
			err = fmt.Errorf("cannot read %s of process %d", field, pid)
		}
		return kib * 1024
	}
	now, peak = read("VmRSS"), read("VmHWM")
	return now, peak, err
}

// ResetPeak starts this process's peak of memory again.
func ResetPeak() error { return os.WriteFile("/proc/self/clear_refs", []byte("5"), 0) }

// CPUTime returns how long a process's threads have run, or 0 if it is gone. Pid 0 is this process.
func CPUTime(pid int) time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(int32(^pid<<3|2), &t) // the clock that clock_getcpuclockid(3) returns
	return time.Duration(t.Nano())
}

// Quantile returns the least sample that is not below the fraction q of them,
// in milliseconds, or 0 if there is none. It sorts the samples.
func Quantile(samples []time.Duration, q float64) float64 {
	if len(samples) == 0 {
		return 0
	}
	slices.Sort(samples)
	return samples[max(0, int(math.Ceil(q*float64(len(samples))))-1)].Seconds() * 1000
}
