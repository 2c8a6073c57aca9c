package xdp

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

func TestParsePorts(t *testing.T) {
	for specs, want := range map[string]string{
		"Ethernet0,Ethernet12": "map[Ethernet0:0 Ethernet12:12]",
		"up=7, eth1 ":          "map[eth1:1 up:7]",
		"c0,s0,wan":            "map[c0:65534 s0:65533 wan:65535]",
		"eth1,wan=1":           "map[eth1:65535 wan:1]",
		"a=1,b=1":              "ports a and b both have the id 1",
		"a=1,a=2":              `port "a" is given twice`,
		"a=65536":              `port "a": the id "65536" is not a number from 0 to 65535`,
		"=1":                   `"" cannot be the name of an interface`,
		"../eth0":              `"../eth0" cannot be the name of an interface`,
		"Ethernet12345678":     `"Ethernet12345678" cannot be the name of an interface`,
	} {
		ports, err := ParsePorts(strings.Split(specs, ","))
		got := fmt.Sprint(ports)
		if err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%q gave %s, not %s", specs, got, want)
		}
	}
}

func TestPortsComeAndGo(t *testing.T) {
	in := newHost(t, "Ethernet0")
	p := open(t, Options{Ports: twoPorts})
	install(t, p, server)
	for lap := range uint64(2) {
		await(t, "the port is gone", func() bool { return p.ports.ifindex(4) == 0 })
		must(t, in.Send(request("A").Frame()))
		await(t, "the packet is counted", func() bool {
			c, err := p.Counters()
			return err == nil && c.Reasons[pipeline.NoNextHop.String()] == lap+1
		})

		out := newHost(t, "Ethernet4")
		await(t, "the port is served", func() bool { return p.ports.ifindex(4) != 0 })
		crosses(t, in, out, "A")
		must(t, netlink.LinkDel(out.Near))
	}

	must(t, setXDP(in.Near, -1, false))
	await(t, "the program is put back", func() bool { return programOn(linkNamed(t, "Ethernet0")) != 0 })
	must(t, p.SetPorts(map[string]uint16{"Ethernet4": 4}))
	if programOn(linkNamed(t, "Ethernet0")) != 0 {
		t.Error("the program is still on a port that is not wanted")
	}
}

func TestAnotherProgramIsLeftAlone(t *testing.T) {
	h := newHost(t, "Ethernet0")
	other, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, xdpPass), asm.Return()}})
	must(t, err)
	defer func() { must(t, other.Close()) }()
	must(t, setXDP(h.Near, other.FD(), true))

	const remedy = "ip link set Ethernet0 xdpgeneric off"
	if _, err := Open(Options{Ports: twoPorts}); err == nil || !strings.Contains(err.Error(), remedy) {
		t.Errorf("opening gave %v", err)
	}
	if f := CheckPort("Ethernet0"); len(f) != 1 || !strings.Contains(f[0].Remedy, remedy) {
		t.Errorf("the check found %v", f)
	}
	if names, err := Detach(); names != nil || err != nil || programOn(linkNamed(t, "Ethernet0")) == 0 {
		t.Errorf("detaching gave %v, %v", names, err)
	}
}

func TestCheckPort(t *testing.T) {
	in, out := newHost(t, "Ethernet0"), newHost(t, "Ethernet4")
	finds := func(port, want string) {
		t.Helper()
		if got := CheckPort(port); want == "" && got != nil || !strings.Contains(fmt.Sprint(got), want) {
			t.Errorf("on %s the check found %v, not %q", port, got, want)
		}
	}
	finds("Ethernet0", "has no XDP program")
	finds("Ethernet9", "create the interface")
	finds("lo", "not an Ethernet interface")

	// A veth has no native XDP for frames as long as SONiC's.
	must(t, netlink.LinkSetMTU(out.Far, 9100))
	install(t, open(t, Options{Ports: twoPorts}), server)
	crosses(t, in, out, "A")
	finds("Ethernet0", "")
	finds("Ethernet4", "ethtool -K PEER tso off")
	must(t, removeRelay(in.Near))
	finds("Ethernet0", "tc filter")
}
