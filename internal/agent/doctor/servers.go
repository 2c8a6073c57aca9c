package doctor

import (
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/agent/report"
	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/pkg/config"
)

// servers looks for those that are meant to serve, and cannot.
func (a Agent) servers() []admin.Finding {
	c, count := &check{name: "servers"}, 0
	for _, v := range a.View.Status.VIPs {
		pool := a.Desired.Config.Pools[v.Config.Pool]
		for _, d := range v.DIPs {
			if row, listed := report.Row(pool, d.Name); !listed || v.Deleted || row.AdminStatus != config.AdminUp || row.Weight == 0 {
				continue
			}
			count++
			subject := fmt.Sprintf("%s (%v) of VIP %s", d.Name, d.Addr, v.Config.Name)
			route, resolved := a.Desired.Routes[d.Addr.Addr()]
			verdict := a.Desired.Health[core.Member{Of: v.Config.Name, Name: d.Name}]
			switch {
			case route.Unreachable != "":
				c.fail(subject+" is unreachable: "+route.Unreachable, "check its link, route and neighbour: `show ip route`, `show arp`")
			case !resolved && v.Config.Mode == config.ModeNextHop:
				c.fail(subject+" has no next hop, which mode nexthop takes from APPL_DB's routes and neighbours", "use mode nat or vxlan where SONiC's tables are empty")
			case !resolved && a.local() && kernelRoute(d.Addr.Addr()) != nil:
				c.fail(subject+" is unreachable: the kernel has no route to it", "add one with `ip route add`, or correct the server's address")
			case verdict.Failed:
				c.fail(subject+" fails its health check: "+verdict.Reason, "fix the server, or the health_ fields of pool "+v.Config.Pool)
			case d.State == core.DIPActive && d.Bins == 0 && v.State == core.VIPActive:
				c.warn(subject+" has no bins", "raise its weight, or the VIP's bins")
			}
		}
	}
	return c.result("%d should serve, and none is known to be unreachable", count)
}

// drains says why each drain is not over. That is no fault, however long it takes.
func (a Agent) drains() []admin.Finding {
	c := &check{name: "drains"}
	for _, v := range a.View.Status.VIPs {
		for _, d := range v.DIPs {
			if d.State == core.DIPDraining {
				c.inform(fmt.Sprintf("%s of VIP %s is draining: %s", d.Name, v.Config.Name, d.Reason))
			}
		}
	}
	return c.result("no server is draining")
}

func kernelRoute(to netip.Addr) error {
	_, err := netlink.RouteGet(to.AsSlice())
	return err
}
