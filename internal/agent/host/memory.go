package host

import (
	"os"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// connectionBytes is the most that the SCT takes for a connection.
const connectionBytes = 20

// MaxConnections returns the default limit of the SCT, whose file is in dir: what
// fits in a quarter of the memory, and in half of dir's file system.
func MaxConnections(dir string) int {
	room := memory() / 4
	var fs unix.Statfs_t
	if unix.Statfs(dir, &fs) == nil && fs.Blocks > 0 {
		room = min(room, fs.Blocks*uint64(fs.Bsize)/2)
	}
	return int(max(room/connectionBytes, 1))
}

// memory returns the machine's memory, or the lower limit of a control group.
func memory() uint64 {
	var info unix.Sysinfo_t
	_ = unix.Sysinfo(&info) // fails only on a bad pointer
	groups, _ := os.ReadFile("/proc/self/cgroup")
	return groupLimit("/sys/fs/cgroup", string(groups), uint64(info.Totalram)*uint64(info.Unit))
}

// groupLimit lowers limit to that of any control group above the process.
// membership is the text of /proc/self/cgroup, of either version.
func groupLimit(root, membership string, limit uint64) uint64 {
	for line := range strings.Lines(membership) {
		parts := strings.SplitN(strings.TrimSpace(line), ":", 3)
		if len(parts) < 3 {
			continue
		}
		file := map[string]string{"": "memory.max", "memory": "memory.limit_in_bytes"}[parts[1]]
		for group := path.Join("/", parts[2]); file != ""; group = path.Dir(group) {
			text, _ := os.ReadFile(path.Join(root, parts[1], group, file))
			if n, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64); err == nil {
				limit = min(limit, n)
			}
			if group == "/" {
				break
			}
		}
	}
	return limit
}
