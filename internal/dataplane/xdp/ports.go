package xdp

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// ports keeps the program on the interfaces that are wanted, and off the rest.
type ports struct {
	bpf     *prismObjects
	options Options
	program ebpf.ProgramID
	tables  []ebpf.MapID // ours, and the predecessor's
	changes *os.File     // netlink's word of interfaces
	stopped chan struct{}

	mu      sync.Mutex // held while interfaces are changed
	wanted  map[string]uint16
	claims  map[string]io.Closer
	known   map[ebpf.ProgramID]ebpf.MapID // whose each program is; zero if not Prism's
	said    map[string]string             // the last that was logged of each port
	started bool

	rowsMu sync.RWMutex
	rows   map[uint16]prismPort // as in the port_by_id map
}

func newPorts(bpf *prismObjects, o Options, tables ...ebpf.MapID) (*ports, error) {
	info, err := bpf.PrismSwitch.Info()
	if err != nil {
		return nil, err
	}
	p := &ports{
		bpf: bpf, options: o, tables: tables, stopped: make(chan struct{}),
		claims: map[string]io.Closer{}, said: map[string]string{}, rows: map[uint16]prismPort{},
	}
	p.program, _ = info.ID()
	p.known = map[ebpf.ProgramID]ebpf.MapID{0: 0, p.program: tables[0]}
	err = scan(bpf.PortById, func(id uint32, row *prismPort) {
		if row.Ifindex != 0 {
			p.rows[uint16(id)] = *row
		}
	})
	if err != nil {
		return nil, err
	}

	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("follow the interfaces: %w", err)
	}
	p.changes = os.NewFile(uintptr(fd), "netlink")
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK}); err != nil {
		return nil, errors.Join(fmt.Errorf("follow the interfaces: %w", err), p.changes.Close())
	}
	go p.follow()
	return p, nil
}

// follow looks at all interfaces whenever any changes, so it need not read the
// messages, nor mind that some are lost. A burst of them gets one look.
func (p *ports) follow() {
	defer close(p.stopped)
	const burst, retry = 10 * time.Millisecond, 5 * time.Second
	message := make([]byte, 1)
	var due time.Time
	for {
		_ = p.changes.SetReadDeadline(due) // fails only once closed, as Read then does
		switch _, err := p.changes.Read(message); {
		case errors.Is(err, os.ErrClosed):
			return
		case errors.Is(err, os.ErrDeadlineExceeded):
			p.mu.Lock()
			if due = (time.Time{}); p.started && p.reconcile() != nil {
				due = time.Now().Add(retry)
			}
			p.mu.Unlock()
		case due.IsZero() || time.Until(due) > burst:
			due = time.Now().Add(burst)
		}
	}
}

func (p *ports) set(wanted map[string]uint16) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.wanted, p.started = maps.Clone(wanted), true
	if dir := p.options.StateDir; dir != "" {
		if err := writeRecord(dir, wanted); err != nil {
			return fmt.Errorf("state directory: %w", err)
		}
	}
	return p.reconcile()
}

func (p *ports) close() error {
	err := p.changes.Close()
	<-p.stopped
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.wanted = nil; p.started && p.options.StateDir == "" {
		err = errors.Join(err, p.reconcile())
	}
	p.releaseClaims()
	return err
}

func (p *ports) reconcile() (failure error) {
	links, err := listLinks()
	if err != nil {
		return err
	}
	rows, absent := map[uint16]prismPort{}, maps.Clone(p.wanted)
	var unwanted []netlink.Link
	for _, link := range links {
		name := link.Attrs().Name
		id, wanted := p.wanted[name]
		if !wanted {
			unwanted = append(unwanted, link)
			continue
		}
		delete(absent, name)
		generic, err := p.take(link)
		if err != nil {
			failure = errors.Join(failure, fmt.Errorf("port %s: %w", name, err))
			p.say(name, p.options.Log.Errorf, "is not served: "+err.Error())
			continue
		}
		rows[id] = portRow(link, generic)
		mode := "native"
		if generic {
			mode = "generic"
		}
		news := fmt.Sprintf("is served as number %d, by %s XDP", id, mode)
		if f := oversized(link, generic); f != nil {
			news += "; " + f.Remedy
		}
		p.say(name, p.options.Log.Infof, news)
	}
	for name := range absent {
		p.say(name, p.options.Log.Warnf, "does not exist; it will be served when it does")
	}
	failure = errors.Join(failure, p.writeRows(rows))

	for _, link := range unwanted {
		if owner, err := p.owner(link); err == nil && owner != 0 && slices.Contains(p.tables, owner) {
			failure = errors.Join(failure, detach(link))
			p.options.Log.Infof("port %s is no longer served", link.Attrs().Name)
		}
	}
	p.releaseClaims()
	return failure
}

func portRow(link netlink.Link, generic bool) prismPort {
	var flags prismLinkFlag
	if !generic && link.Type() != "veth" {
		flags |= prismLinkFlagLINK_DIRECT
	}
	if oversized(link, generic) == nil && link.Type() != "tuntap" {
		flags |= prismLinkFlagLINK_FRAMES
	}
	if link.Attrs().Index >= int(prismSizePORTS) { // beyond link_flags, and safe without
		flags = 0
	}
	return prismPort{Ifindex: uint32(link.Attrs().Index), Flags: uint32(flags)}
}

func (p *ports) say(name string, logf func(string, ...any), news string) {
	if p.said[name] != news {
		p.said[name] = news
		logf("port %s %s", name, news)
	}
}

func (p *ports) releaseClaims() {
	for name, held := range p.claims {
		if _, wanted := p.wanted[name]; !wanted {
			_ = held.Close()
			delete(p.claims, name)
			delete(p.said, name)
		}
	}
}

// owner returns the switch whose program is on a link, or zero.
func (p *ports) owner(link netlink.Link) (ebpf.MapID, error) {
	program := programOn(link)
	if _, ok := p.known[program]; !ok {
		ids, err := mapsOn(link)
		if err != nil {
			return 0, err
		}
		p.known[program] = ids[prismMapShared]
	}
	return p.known[program], nil
}

// take makes sure that the program is on a link.
func (p *ports) take(link netlink.Link) (generic bool, err error) {
	name := link.Attrs().Name
	if p.claims[name] == nil {
		held, err := claim("port/" + name)
		if err != nil {
			return false, err
		}
		p.claims[name] = held
	}
	if programOn(link) == p.program {
		return isGeneric(link), nil
	}
	owner, err := p.owner(link)
	if err != nil {
		return false, err
	}
	if f := unfit(link, owner != 0); f != nil {
		return false, fmt.Errorf("%s; %s", f.Problem, f.Remedy)
	}
	return attach(link, &p.bpf.prismPrograms, p.options.Generic)
}

// writeRows tells the program of the ports.
func (p *ports) writeRows(rows map[uint16]prismPort) (err error) {
	p.rowsMu.Lock()
	defer p.rowsMu.Unlock()
	for id, was := range p.rows {
		if _, kept := rows[id]; !kept {
			err = errors.Join(err, p.bpf.PortById.Put(uint32(id), prismPort{}))
		}
		if was.Flags != 0 && rows[id] != was {
			err = errors.Join(err, p.bpf.LinkFlags.Put(was.Ifindex, uint32(0)))
		}
	}
	for id, row := range rows {
		if row != p.rows[id] {
			err = errors.Join(err, p.bpf.PortById.Put(uint32(id), row))
		}
		if row.Flags != 0 {
			err = errors.Join(err, p.bpf.LinkFlags.Put(row.Ifindex, row.Flags))
		}
	}
	p.rows = rows
	return err
}

func (p *ports) ifindex(id uint16) uint32 {
	p.rowsMu.RLock()
	defer p.rowsMu.RUnlock()
	return p.rows[id].Ifindex
}

func (p *ports) id(ifindex uint32) (uint16, bool) {
	p.rowsMu.RLock()
	defer p.rowsMu.RUnlock()
	for id, row := range p.rows {
		if row.Ifindex == ifindex {
			return id, true
		}
	}
	return 0, false
}
