package xdp

import (
	"errors"
	"net/netip"

	"github.com/cilium/ebpf"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Snapshot implements pipeline.Plane.
func (p *Plane) Snapshot() (pipeline.Snapshot, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.snapshot()
}

func (p *Plane) snapshot() (pipeline.Snapshot, error) {
	s, b := pipeline.Snapshot{Capacity: p.capacity, Features: pipeline.Features{Divert: true, Lease: true}}, &p.bpf
	for id, word := range p.bins {
		if word != 0 {
			s.Bins = append(s.Bins, prismBin(word).bin(pipeline.BinID(id)))
		}
	}
	var prefix prismPrefix
	exempts := b.NatExempt.Iterate() // a trie cannot be read in batches before Linux 5.13
	for exempts.Next(&prefix, new(uint32)) {
		s.Exempts = append(s.Exempts, prefix.exempt())
	}
	err := errors.Join(
		exempts.Err(),
		scanServices(b.Vip4, b.Vip6, func(key netip.AddrPort, row *prismService) { s.VIPs = append(s.VIPs, row.vip(key)) }),
		scanServices(b.Reply4, b.Reply6, func(key netip.AddrPort, row *prismService) { s.Returns = append(s.Returns, row.reply(key)) }),
		scan(b.Mct, func(sig uint64, row *prismPin) {
			s.Pins = append(s.Pins, pipeline.Pin{Sig: pipeline.Signature(sig), DIP: pipeline.DIPID(row.Dip)})
		}),
		scan(b.Dip, func(id uint32, row *prismDip) {
			if row.installed() {
				s.DIPs = append(s.DIPs, row.dip(pipeline.DIPID(id)))
			}
		}),
	)
	return s, err
}

func scanServices(ipv4, ipv6 *ebpf.Map, visit func(netip.AddrPort, *prismService)) error {
	return errors.Join(
		scan(ipv4, func(key prismEndpoint4, row *prismService) { visit(key.addrPort(), row) }),
		scan(ipv6, func(key prismEndpoint6, row *prismService) { visit(key.addrPort(), row) }),
	)
}

// Lookup implements pipeline.Plane.
func (p *Plane) Lookup(key pipeline.Entry) (entry pipeline.Entry, err error) {
	if err := p.capacity.CheckKey(key); err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	found := true
	switch k := key.(type) {
	case pipeline.VIP:
		var row prismService
		err = p.vipMap(k.Addr).Lookup(endpointKey(k.Addr), &row)
		entry = row.vip(k.Addr)
	case pipeline.Return:
		var row prismService
		err = p.replyMap(k.From).Lookup(endpointKey(k.From), &row)
		entry = row.reply(k.From)
	case pipeline.SYNLimit:
		var row prismMeter
		err = p.bpf.SynMeter.Lookup(uint32(k.VIP), &row)
		entry = pipeline.SYNLimit{VIP: k.VIP, Rate: row.Rate}
	case pipeline.Exempt:
		entry, found = k, p.isExempt(k.Prefix)
	case pipeline.Bin:
		entry, found = prismBin(p.bins[k.ID]).bin(k.ID), p.bins[k.ID] != 0
	case pipeline.Pin:
		var row prismPin
		err = p.bpf.Mct.Lookup(uint64(k.Sig), &row)
		entry = pipeline.Pin{Sig: k.Sig, DIP: pipeline.DIPID(row.Dip)}
	case pipeline.DIP:
		var row prismDip
		err = p.bpf.Dip.Lookup(uint32(k.ID), &row)
		entry, found = row.dip(k.ID), row.installed()
	default:
		found = false
	}
	if err != nil {
		return nil, tableError(err)
	} else if !found {
		return nil, pipeline.ErrNotFound
	}
	return entry, nil
}

// BinCounts implements pipeline.Plane. It reads under the lock by which SYNs take
// their numbers, which orders them against the holds written before.
func (p *Plane) BinCounts(bins []pipeline.BinID) ([]pipeline.BinCount, error) {
	const size = pipeline.BinID(prismSizeCOUNT_BLOCK)
	counts := make([]pipeline.BinCount, len(bins))
	var block prismCounts
	for i, bin := range bins {
		if int(bin) >= p.capacity.Bins {
			return nil, p.capacity.CheckKey(pipeline.Bin{ID: bin})
		}
		if i == 0 || bin/size != bins[i-1]/size {
			if err := p.bpf.BinCounts.LookupWithFlags(uint32(bin/size), &block, ebpf.LookupLock); err != nil {
				return nil, err
			}
		}
		counts[i] = pipeline.BinCount{SYNs: block.Syns[bin%size], Others: block.Others[bin%size]}
	}
	return counts, nil
}

// PinHits implements pipeline.Plane.
func (p *Plane) PinHits(sigs []pipeline.Signature) ([]uint64, error) {
	hits := make([]uint64, len(sigs))
	var row prismPin
	for i := range sigs {
		if err := p.bpf.Mct.LookupWithFlags(&sigs[i], &row, ebpf.LookupLock); err == nil {
			hits[i] = row.Hits
		} else if !errors.Is(err, ebpf.ErrKeyNotExist) {
			return nil, err
		}
	}
	return hits, nil
}

// Counters implements pipeline.Plane.
func (p *Plane) Counters() (pipeline.Counters, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.counters()
}

func (p *Plane) counters() (pipeline.Counters, error) {
	c := pipeline.NewCounters()
	perCPU := make([]uint64, ebpf.MustPossibleCPU())
	for reason := range pipeline.Reasons {
		if err := p.bpf.Reasons.Lookup(uint32(reason), perCPU); err != nil {
			return c, err
		}
		var packets uint64
		for _, n := range perCPU {
			packets += n
		}
		if reason == pipeline.PuntLost && p.puntQueue != nil {
			packets += p.lost.Load()
		}
		if packets > 0 {
			c.Reasons[reason.String()] = packets
		}
	}
	return c, errors.Join(readTraffic(p.bpf.VipTraffic, p.vipBlocks[:], c.VIPs), readTraffic(p.bpf.DipTraffic, p.dipBlocks[:], c.DIPs))
}

// readTraffic adds up the CPUs' counters. It reads them as plain words, which
// spares the library its reflection.
func readTraffic[ID ~uint16](m *ebpf.Map, blocks []bool, into map[ID]pipeline.Traffic) error {
	perCPU := make([][trafficBlock][2]uint64, ebpf.MustPossibleCPU())
	for block, used := range blocks {
		if !used {
			continue
		}
		if err := m.Lookup(uint32(block), perCPU); err != nil {
			return err
		}
		for i := range trafficBlock {
			var t pipeline.Traffic
			for cpu := range perCPU {
				t.Packets, t.Bytes = t.Packets+perCPU[cpu][i][0], t.Bytes+perCPU[cpu][i][1]
			}
			if t.Packets > 0 {
				into[ID(block*trafficBlock+i)] = t
			}
		}
	}
	return nil
}
