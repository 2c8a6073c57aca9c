package doctor_test

import (
	"os"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/internal/dev/agenttest"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

// sysctl applies settings such as "net.ipv4.ip_forward=1" to the test's namespace.
func sysctl(t *testing.T, settings ...string) {
	t.Helper()
	for _, setting := range settings {
		name, value, _ := strings.Cut(setting, "=")
		pipetest.Must(t, os.WriteFile("/proc/sys/"+strings.ReplaceAll(name, ".", "/"), []byte(value), 0))
	}
}

// xdpSwitch is an agent that is ready to run its own XDP switch, on a router with one port.
func xdpSwitch(t *testing.T) (*agenttest.Rig, *pipetest.Cable) {
	port := pipetest.NewCable(t, "Ethernet0", func([]byte) {})
	address, err := netlink.ParseAddr("10.0.1.1/24")
	pipetest.Must(t, err)
	pipetest.Must(t, netlink.AddrAdd(port.Near, address))
	sysctl(t, "net.ipv4.ip_forward=1", "net.ipv4.conf.all.rp_filter=0", "net.ipv4.conf.Ethernet0.rp_filter=0")
	r := agenttest.New(t)
	r.Options.Target, r.Options.Ports = "", []string{"Ethernet0"}
	r.AddWeb(1)
	return r, port
}

func expect(t *testing.T, f admin.Finding, severity admin.Severity, remedy string) {
	t.Helper()
	if f.Severity != severity || !strings.Contains(f.Remedy, remedy) {
		t.Errorf("got %+v, want %s and the remedy %q", f, severity, remedy)
	}
}

func TestForwarding(t *testing.T) {
	r, _ := xdpSwitch(t)
	r.Start()
	r.Settle()
	awaitClean(t, r)
	for _, c := range []struct {
		harm, detail string
		severity     admin.Severity
	}{
		{"net.ipv4.ip_forward=0", "net.ipv4.ip_forward is 0", admin.Failure},
		{"net.ipv4.conf.all.rp_filter=1", "rp_filter is on for Ethernet0", admin.Warning},
		{"net.ipv4.conf.Ethernet0.rp_filter=2", "rp_filter is on for Ethernet0", admin.Warning},
	} {
		sysctl(t, c.harm)
		f := awaitFinding(t, r, "forwarding", c.detail)
		expect(t, f, c.severity, "sysctl -w ")
		command, _, _ := strings.Cut(f.Remedy, ",")
		sysctl(t, strings.Fields(command)[2:]...)
		awaitClean(t, r)
	}

	r.Set("PRISM_DIP|web|far", "address", "10.9.9.9")
	expect(t, awaitFinding(t, r, "servers", "the kernel has no route"), admin.Failure, "ip route add")

	// IPv6 forwarding matters only once there is a VIP of that family.
	sysctl(t, "net.ipv6.conf.all.forwarding=0")
	awaitClean(t, r, "servers")
	r.Set("PRISM_VIP|web6", "address", "2001:db8::1", "port", 80)
	expect(t, awaitFinding(t, r, "forwarding", "ipv6"), admin.Failure, "sysctl -w net.ipv6.conf.all.forwarding=1")
}

func TestPorts(t *testing.T) {
	r, port := xdpSwitch(t)
	// A veth has no native XDP for frames as long as SONiC's, and generic XDP leaves the far end's offloads on.
	pipetest.Must(t, netlink.LinkSetMTU(pipetest.NewCable(t, "Ethernet4", func([]byte) {}).Far, 9100))
	r.Options.Ports = append(r.Options.Ports, "Ethernet4", "Ethernet8")
	r.Start()
	r.Settle()
	expect(t, awaitFinding(t, r, "ports", "Ethernet4 is a veth with generic XDP"), admin.Warning, "ethtool -K PEER tso off gso off")
	expect(t, awaitFinding(t, r, "ports", "Ethernet8"), admin.Failure, "create the interface")
	for _, f := range examine(t, r) {
		if f.Check == "ports" && strings.Contains(f.Detail, "Ethernet0") {
			t.Errorf("nothing is wrong with Ethernet0, but doctor finds %+v", f)
		}
	}
	pipetest.Must(t, netlink.LinkSetDown(port.Near))
	expect(t, awaitFinding(t, r, "ports", "Ethernet0 is down"), admin.Warning, "ip link set Ethernet0 up")
}
