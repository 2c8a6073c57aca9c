// Package version says which build of Prism this is.
package version

import (
	"runtime/debug"
	"strings"
)

// Version is set by release builds, with
// -ldflags "-X github.com/prism-lb/prism/internal/version.Version=1.2.3".
var Version string

// String returns Version or, failing that, what the Go toolchain recorded.
func String() string {
	if Version != "" {
		return Version
	}
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version[1:]
	}
	return "0.0.0-dev"
}
