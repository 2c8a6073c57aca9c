package xdp

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// relayPriority is the relay's place among a port's tc filters. Low ones are
// left to others, since filters of different kinds cannot share one.
const relayPriority = 80

func listLinks() (links []netlink.Link, err error) {
	for range 10 {
		if links, err = netlink.LinkList(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	return links, nil
}

func programOn(link netlink.Link) ebpf.ProgramID {
	if x := link.Attrs().Xdp; x != nil && x.Attached {
		return ebpf.ProgramID(x.ProgId)
	}
	return 0
}

func isGeneric(link netlink.Link) bool {
	return programOn(link) != 0 && link.Attrs().Xdp.AttachMode == nl.XDP_ATTACHED_SKB
}

func setXDP(link netlink.Link, fd int, generic bool) error {
	if generic {
		return netlink.LinkSetXdpFdWithFlags(link, fd, unix.XDP_FLAGS_SKB_MODE)
	}
	return netlink.LinkSetXdpFdWithFlags(link, fd, unix.XDP_FLAGS_DRV_MODE)
}

func clsact(link netlink.Link) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: link.Attrs().Index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}}
}

func relayFilter(link netlink.Link, fd int) netlink.Filter {
	return &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_MIN_INGRESS,
			Handle: 1, Priority: relayPriority, Protocol: unix.ETH_P_ALL,
		},
		Fd: fd, Name: prismProgPrismRelay, DirectAction: true,
	}
}

// attach puts the programs on a link, or swaps them for Prism's that are there.
// A swap keeps the mode, because a change of mode would not be atomic.
func attach(link netlink.Link, programs *prismPrograms, generic bool) (isGenericNow bool, err error) {
	if err := netlink.QdiscAdd(clsact(link)); err != nil && !errors.Is(err, unix.EEXIST) {
		return false, fmt.Errorf("add tc's clsact qdisc (module sch_ingress): %w", err)
	}
	if err := netlink.FilterReplace(relayFilter(link, programs.PrismRelay.FD())); err != nil {
		return false, fmt.Errorf("add a tc filter of priority %d (module cls_bpf): %w", relayPriority, err)
	}
	fd, swap := programs.PrismSwitch.FD(), programOn(link) != 0
	if swap {
		generic = isGeneric(link)
	}
	if err = setXDP(link, fd, generic); err != nil && !swap && !generic {
		generic, err = true, setXDP(link, fd, true)
	}
	if err != nil && !swap {
		err = errors.Join(err, removeRelay(link))
	}
	if err != nil {
		return false, fmt.Errorf("attach XDP: %w", err)
	}
	return generic, nil
}

func detach(link netlink.Link) error {
	err := setXDP(link, -1, isGeneric(link))
	if err == nil {
		err = removeRelay(link)
	}
	if err != nil && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("detach from %s: %w", link.Attrs().Name, err)
	}
	return nil
}

// removeRelay removes the filter, and its qdisc if nobody else has a filter there.
func removeRelay(link netlink.Link) error {
	if err := netlink.FilterDel(relayFilter(link, -1)); err != nil {
		if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EINVAL) { // no such filter, or qdisc
			return nil
		}
		return err
	}
	for _, hook := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
		if others, err := netlink.FilterList(link, hook); err != nil || len(others) > 0 {
			return err
		}
	}
	if err := netlink.QdiscDel(clsact(link)); !errors.Is(err, unix.EINVAL) { // an ingress qdisc is not ours
		return err
	}
	return nil
}

// Detach takes Prism off the named interfaces, or off all in the network
// namespace, and returns those that had it. A switch's tables go with its last
// port. Nothing is changed while a process runs a switch that is concerned.
func Detach(names ...string) (detached []string, err error) {
	links, err := listLinks()
	if err != nil {
		return nil, err
	}
	for _, name := range names {
		if !slices.ContainsFunc(links, func(l netlink.Link) bool { return l.Attrs().Name == name }) {
			return nil, fmt.Errorf("there is no interface %q", name)
		}
	}
	var ours []netlink.Link
	claimed := map[ebpf.MapID]bool{}
	for _, link := range links {
		name := link.Attrs().Name
		if len(names) > 0 && !slices.Contains(names, name) {
			continue
		}
		ids, err := mapsOn(link)
		if err != nil {
			return nil, err
		} else if ids == nil {
			continue
		}
		ours = append(ours, link)
		if id := ids[prismMapShared]; !claimed[id] {
			held, err := claimTables(id)
			if err != nil {
				return nil, fmt.Errorf("port %s: %w; stop that process first", name, err)
			}
			defer func() { _ = held.Close() }()
			claimed[id] = true
		}
	}
	for _, link := range ours {
		if err := detach(link); err != nil {
			return detached, err
		}
		detached = append(detached, link.Attrs().Name)
	}
	return detached, nil
}
