package doctor

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/dataplane/xdp"
	"github.com/prism-lb/prism/pkg/config"
)

// kernel checks the ports and the routing behind an XDP switch in the agent's
// network namespace. Of any other target's surroundings nothing can be seen.
func (a Agent) kernel() []admin.Finding {
	if !a.local() {
		c := &check{name: "ports"}
		return c.result("not checked: no interface here has Prism's XDP program, so the target is of another kind or elsewhere")
	}
	return slices.Concat(a.ports(), a.forwarding())
}

func (a Agent) local() bool { return len(a.Ports) > 0 }

func (a Agent) ports() []admin.Finding {
	c := &check{name: "ports"}
	for _, name := range a.Ports {
		for _, f := range xdp.CheckPort(name) {
			if f.Minor {
				c.warn(f.Problem, f.Remedy)
			} else {
				c.fail(f.Problem, f.Remedy)
			}
		}
	}
	return c.result("%s: attached, and no offload is in the way", some(a.Ports))
}

func sysctl(name string) string {
	text, _ := os.ReadFile("/proc/sys/" + name) // what cannot be read is not checked
	return strings.TrimSpace(string(text))
}

// forwarding checks what the kernel needs to route the packets that the pipeline
// leaves to it: replies, and whatever goes to a server with no next hop.
func (a Agent) forwarding() []admin.Finding {
	c, needed, translated := &check{name: "forwarding"}, map[string]bool{}, false
	for _, v := range a.View.Status.VIPs {
		if v.Config.Mode == config.ModeNextHop && v.Config.ReturnPath == config.ReturnDirect {
			continue
		}
		if v.Config.Address.Is4() {
			needed["net/ipv4/ip_forward"], translated = true, translated || v.Config.Mode == config.ModeNAT
		} else {
			needed["net/ipv6/conf/all/forwarding"] = true
		}
	}
	for _, name := range slices.Sorted(maps.Keys(needed)) {
		if sysctl(name) == "0" {
			setting := strings.ReplaceAll(name, "/", ".")
			c.fail(setting+" is 0, so the kernel drops what the pipeline leaves to it", "sysctl -w "+setting+"=1")
		}
	}
	var filtered []string
	for _, port := range a.Ports {
		if max(sysctl("net/ipv4/conf/all/rp_filter"), sysctl("net/ipv4/conf/"+port+"/rp_filter")) > "0" {
			filtered = append(filtered, port)
		}
	}
	if translated && len(filtered) > 0 {
		c.warn(fmt.Sprintf("rp_filter is on for %s: the kernel drops replies, which come from the VIP, unless it has a route to the VIP that the filter accepts", some(filtered)),
			"sysctl -w net.ipv4.conf.all.rp_filter=0 net.ipv4.conf."+filtered[0]+".rp_filter=0, and likewise for each port")
	}
	return c.result("the kernel routes what the pipeline leaves to it")
}
