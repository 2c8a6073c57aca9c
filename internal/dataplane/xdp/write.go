package xdp

import (
	"errors"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// usage is what the process keeps beside the maps, and works out anew from adopted ones.
type usage struct {
	vips, returns int
	pins          pinSet
	// The blocks of traffic counters that may be other than zero.
	vipBlocks [prismSizeVIPS / prismSizeTRAFFIC_BLOCK]bool
	dipBlocks [prismSizeDIPS / prismSizeTRAFFIC_BLOCK]bool
}

const trafficBlock = int(prismSizeTRAFFIC_BLOCK)

// Write implements pipeline.Plane.
func (p *Plane) Write(updates []pipeline.Update) (errs []error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for at := 0; at < len(updates); at++ {
		if at += p.insertPins(updates[at:]); at == len(updates) {
			break
		}
		if failed := p.capacity.Apply(updates[at:at+1], p.write); failed != nil {
			if errs == nil {
				errs = make([]error, len(updates))
			}
			errs[at] = failed[0]
		}
	}
	return errs
}

func (p *Plane) write(u pipeline.Update) error {
	switch u.Entry.(type) {
	case pipeline.Bin, pipeline.Pin:
		if err := p.lease.beginWrite(); err != nil {
			return err
		}
		defer p.lease.endWrite()
	}
	switch e := u.Entry.(type) {
	case pipeline.Lease:
		return p.writeLease(e.Action)
	case pipeline.VIP:
		if u.Op != pipeline.Delete {
			p.vipBlocks[int(e.ID)/trafficBlock] = true
		}
		return writeService(p.vipMap(e.Addr), &p.vips, p.capacity.VIPs, u.Op, e.Addr, vipRow(e))
	case pipeline.Return:
		return writeService(p.replyMap(e.From), &p.returns, p.capacity.Returns(), u.Op, e.From, replyRow(e))
	case pipeline.SYNLimit:
		full := prismMeter{Rate: e.Rate, Credit: uint64(e.Rate) * uint64(time.Second)}
		return p.bpf.SynMeter.Update(uint32(e.VIP), &full, ebpf.UpdateLock)
	case pipeline.Exempt:
		return p.writeExempt(u.Op, e)
	case pipeline.Bin:
		return p.writeBin(u.Op, e)
	case pipeline.Pin:
		return p.writePin(u.Op, e)
	case pipeline.DIP:
		return p.writeDIP(u.Op, e)
	}
	return nil
}

func (p *Plane) vipMap(key netip.AddrPort) *ebpf.Map {
	if key.Addr().Is6() {
		return p.bpf.Vip6
	}
	return p.bpf.Vip4
}

func (p *Plane) replyMap(key netip.AddrPort) *ebpf.Map {
	if key.Addr().Is6() {
		return p.bpf.Reply6
	}
	return p.bpf.Reply4
}

// tableError turns the kernel's errors into the pipeline's.
func tableError(err error) error {
	switch {
	case errors.Is(err, ebpf.ErrKeyExist):
		return pipeline.ErrExists
	case errors.Is(err, ebpf.ErrKeyNotExist):
		return pipeline.ErrNotFound
	case errors.Is(err, unix.E2BIG), errors.Is(err, unix.ENOSPC):
		return pipeline.ErrTableFull
	}
	return err
}

func writeHash(m *ebpf.Map, op pipeline.Op, key, row any) error {
	switch op {
	case pipeline.Insert:
		return tableError(m.Update(key, row, ebpf.UpdateNoExist))
	case pipeline.Modify:
		return tableError(m.Update(key, row, ebpf.UpdateExist|ebpf.UpdateLock))
	default:
		return tableError(m.Delete(key))
	}
}

// writeService writes to one of two maps that together hold used rows, of size.
func writeService(m *ebpf.Map, used *int, size int, op pipeline.Op, addr netip.AddrPort, row *prismService) error {
	key := endpointKey(addr)
	if op == pipeline.Insert && *used >= size && m.Lookup(key, new(prismService)) != nil {
		return pipeline.ErrTableFull
	}
	err := writeHash(m, op, key, row)
	if err == nil && op == pipeline.Insert {
		*used++
	} else if err == nil && op == pipeline.Delete {
		*used--
	}
	return err
}

func (p *Plane) isExempt(prefix netip.Prefix) bool {
	key, longest := prefixKey(prefix), uint32(0)
	return p.bpf.NatExempt.Lookup(key, &longest) == nil && longest == key.Length
}

func (p *Plane) writeExempt(op pipeline.Op, e pipeline.Exempt) error {
	if err := op.Allowed(p.isExempt(e.Prefix)); err != nil || op == pipeline.Modify {
		return err
	}
	key := prefixKey(e.Prefix)
	return writeHash(p.bpf.NatExempt, op, key, key.Length)
}

func (p *Plane) writeBin(op pipeline.Op, e pipeline.Bin) error {
	if err := op.Allowed(p.bins[e.ID] != 0); err != nil {
		return err
	}
	word := binWord(e)
	if op == pipeline.Delete {
		word = 0
	}
	atomic.StoreUint32(&p.bins[e.ID], word)
	return nil
}

// writeDIP is not atomic: the kernel copies the row while packets read it.
func (p *Plane) writeDIP(op pipeline.Op, e pipeline.DIP) error {
	row := new(prismDip)
	if err := p.bpf.Dip.Lookup(uint32(e.ID), row); err != nil {
		return err
	}
	if err := op.Allowed(row.installed()); err != nil {
		return err
	}
	if row = dipRow(e); op == pipeline.Delete {
		row = new(prismDip)
	}
	p.dipBlocks[int(e.ID)/trafficBlock] = true
	return p.bpf.Dip.Put(uint32(e.ID), row)
}

// recount works out the usage of adopted maps.
func (p *Plane) recount() error {
	s, err := p.snapshot()
	if err != nil {
		return err
	}
	p.vips, p.returns = len(s.VIPs), len(s.Returns)
	for _, pin := range s.Pins {
		p.addPin(pin.Sig)
	}
	// A deleted entry's counters stay, so all are read once to find those in use.
	for _, blocks := range [][]bool{p.vipBlocks[:], p.dipBlocks[:]} {
		for i := range blocks {
			blocks[i] = true
		}
	}
	c, err := p.counters()
	clear(p.vipBlocks[:])
	clear(p.dipBlocks[:])
	for _, v := range s.VIPs {
		c.VIPs[v.ID] = pipeline.Traffic{}
	}
	for _, d := range s.DIPs {
		c.DIPs[d.ID] = pipeline.Traffic{}
	}
	for id := range c.VIPs {
		p.vipBlocks[int(id)/trafficBlock] = true
	}
	for id := range c.DIPs {
		p.dipBlocks[int(id)/trafficBlock] = true
	}
	return err
}
