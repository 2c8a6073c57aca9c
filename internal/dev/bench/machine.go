package bench

import (
	"fmt"
	"os"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

// Machine describes the hardware and kernel, for the head of a report.
func Machine() string {
	cpu := runtime.GOARCH
	if name, ok := procField("/proc/cpuinfo", "model name"); ok {
		cpu = name
	}
	var info unix.Sysinfo_t
	var names unix.Utsname
	_, _ = unix.Sysinfo(&info), unix.Uname(&names) // neither fails on a valid pointer
	return fmt.Sprintf("%s, %d cores, %.0f GiB, Linux %s, %s", cpu, runtime.NumCPU(),
		float64(info.Totalram)*float64(info.Unit)/(1<<30), unix.ByteSliceToString(names.Release[:]), runtime.Version())
}

// procField returns the value of the first "name: value" line in a file.
func procField(path, name string) (string, bool) {
	text, err := os.ReadFile(path)
	if err != nil {
		return "", false
	}
	for line := range strings.Lines(string(text)) {
		if key, value, ok := strings.Cut(line, ":"); ok && strings.TrimSpace(key) == name {
			return strings.TrimSpace(value), true
		}
	}
	return "", false
}
