package orchagent

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/prism-lb/prism/pkg/sonic"
)

// CheckPlatform returns an error if this switch forwards in an ASIC, where an XDP
// program would see none of the traffic. The platform's name comes from PLATFORM,
// which SONiC sets for its containers, or else from CONFIG_DB. A machine that has
// no such name is taken for plain Linux.
func CheckPlatform(ctx context.Context, conf *sonic.DB) error {
	platform := os.Getenv("PLATFORM")
	if platform == "" {
		platform = conf.HGet(ctx, conf.Key("DEVICE_METADATA", "localhost"), "platform").Val()
	}
	// SONiC's platforms are named like x86_64-kvm_x86_64-r0. Other software uses
	// the variable PLATFORM too, for values such as linux/amd64.
	arch, machine, _ := strings.Cut(platform, "-")
	if !slices.Contains([]string{"x86_64", "arm64", "armhf"}, arch) || !strings.Contains(machine, "_") || strings.HasPrefix(machine, "kvm_") {
		return nil
	}
	return fmt.Errorf("platform %s forwards in an ASIC, so Prism's own XDP switch would see no traffic: "+
		"set target in PRISM_GLOBAL|global to a P4Runtime target that runs prism.p4", platform)
}
