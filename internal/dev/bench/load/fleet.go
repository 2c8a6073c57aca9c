// Package load is the traffic of the control plane's benchmarks: a data plane
// that makes up the events of millions of connections, without their packets
// and without memory for each, and checks that none changes server.
package load

import (
	"fmt"
	"net/netip"
	"strconv"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/pkg/config"
)

// Fleet is a configuration of equal VIPs, with every other setting at its default.
type Fleet struct {
	VIPs int
	DIPs int // of each VIP
	Bins int // of each VIP
}

// Check refuses a fleet that the pipeline's ids cannot number.
func (f Fleet) Check() error {
	const ids = 1<<16 - 1
	switch {
	case f.VIPs < 1 || f.VIPs > ids || f.DIPs < 2 || f.DIPs > ids/f.VIPs:
		return fmt.Errorf("%d VIPs of %d DIPs: need at least 1 VIP of 2 DIPs, and at most %d DIPs in all", f.VIPs, f.DIPs, ids)
	case f.Bins < f.DIPs || f.Bins > pipeline.MaxBins/f.VIPs:
		return fmt.Errorf("%d VIPs of %d bins: need a bin for each DIP, and at most %d bins in all", f.VIPs, f.Bins, pipeline.MaxBins)
	}
	return nil
}

// VIPName names a VIP, and its pool.
func VIPName(vip int) string { return "v" + strconv.Itoa(vip) }

// ServerKey returns the key of a server's row in CONFIG_DB.
func ServerKey(vip, dip int) string { return "PRISM_DIP|" + VIPName(vip) + "|s" + strconv.Itoa(dip) }

// ServerAddr returns a server's address. Like the VIPs' it is in the range set
// aside for benchmarks, 198.18.0.0/15, and no packet is ever sent to it.
func (f Fleet) ServerAddr(vip, dip int) netip.Addr { return address(19, vip*f.DIPs+dip) }

func address(network byte, n int) netip.Addr {
	return netip.AddrFrom4([4]byte{198, network, byte((n + 1) >> 8), byte(n + 1)})
}

// Rows returns the fleet as rows of CONFIG_DB.
func (f Fleet) Rows() config.Rows {
	rows := make(config.Rows)
	for vip := range f.VIPs {
		rows["PRISM_VIP|"+VIPName(vip)] = map[string]string{
			"address": address(18, vip).String(), "port": "80", "bins": strconv.Itoa(f.Bins),
		}
		for dip := range f.DIPs {
			rows[ServerKey(vip, dip)] = map[string]string{"address": f.ServerAddr(vip, dip).String()}
		}
	}
	return rows
}
