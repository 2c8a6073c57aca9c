package model

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

type tables struct {
	vips    map[netip.AddrPort]pipeline.VIP
	returns map[netip.AddrPort]pipeline.Return
	exempts map[netip.Prefix]pipeline.Exempt
	pins    map[pipeline.Signature]pin
	filter  map[uint16]filterSlot
	perVIP  array[vipSlot]
	bins    array[binSlot]
	counts  array[pipeline.BinCount] // by bin, and then by source
	lease   lease
	dips    array[dipSlot]
	reasons [pipeline.Reasons]uint64
}

type pin struct {
	dip  pipeline.DIPID
	hits uint64
}

type vipSlot struct {
	meter   meter
	traffic pipeline.Traffic
}

type binSlot struct {
	entry     pipeline.Bin
	installed bool
}

type dipSlot struct {
	entry     pipeline.DIP
	installed bool
	traffic   pipeline.Traffic
}

// array grows to the highest index that is used.
type array[T any] []T

func (a *array[T]) at(i int) *T {
	if i >= len(*a) {
		*a = append(*a, make([]T, i+1-len(*a))...)
	}
	return &(*a)[i]
}

func newTables() tables {
	return tables{
		vips:    map[netip.AddrPort]pipeline.VIP{},
		returns: map[netip.AddrPort]pipeline.Return{},
		exempts: map[netip.Prefix]pipeline.Exempt{},
		pins:    map[pipeline.Signature]pin{},
		filter:  map[uint16]filterSlot{},
	}
}

// Write implements pipeline.Plane.
func (p *Plane) Write(updates []pipeline.Update) []error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.options.Capacity.Apply(updates, p.write)
}

func (p *Plane) write(u pipeline.Update) error {
	c := &p.options.Capacity
	if err := p.lease.admit(p.now, u.Entry); err != nil {
		return err
	}
	switch e := u.Entry.(type) {
	case pipeline.Lease:
		return p.writeLease(e.Action)
	case pipeline.VIP:
		return writeRow(p.vips, c.VIPs, u.Op, e.Addr, e)
	case pipeline.Return:
		return writeRow(p.returns, c.Returns(), u.Op, e.From, e)
	case pipeline.Exempt:
		return writeRow(p.exempts, c.Exempts, u.Op, e.Prefix, e)
	case pipeline.Pin:
		return writeRow(p.pins, c.Pins, u.Op, e.Sig, pin{e.DIP, p.pins[e.Sig].hits})
	case pipeline.Bin:
		slot := p.bins.at(int(e.ID))
		return writeSlot(&slot.entry, &slot.installed, u.Op, e)
	case pipeline.DIP:
		slot := p.dips.at(int(e.ID))
		return writeSlot(&slot.entry, &slot.installed, u.Op, e)
	case pipeline.SYNLimit:
		p.perVIP.at(int(e.VIP)).meter = newMeter(e.Rate)
	}
	return nil
}

func writeRow[K comparable, V any](table map[K]V, size int, op pipeline.Op, key K, value V) error {
	_, exists := table[key]
	switch err := op.Allowed(exists); {
	case err != nil:
		return err
	case op == pipeline.Delete:
		delete(table, key)
	case op == pipeline.Insert && len(table) >= size:
		return pipeline.ErrTableFull
	default:
		table[key] = value
	}
	return nil
}

func writeSlot[E any](entry *E, installed *bool, op pipeline.Op, value E) error {
	if err := op.Allowed(*installed); err != nil {
		return err
	}
	if *installed = op != pipeline.Delete; !*installed {
		value = *new(E)
	}
	*entry = value
	return nil
}

// Lookup implements pipeline.Plane.
func (p *Plane) Lookup(key pipeline.Entry) (pipeline.Entry, error) {
	if err := p.options.Capacity.CheckKey(key); err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	var entry pipeline.Entry
	var found bool
	switch k := key.(type) {
	case pipeline.VIP:
		entry, found = p.vips[k.Addr]
	case pipeline.Return:
		entry, found = p.returns[k.From]
	case pipeline.Exempt:
		entry, found = p.exempts[k.Prefix]
	case pipeline.Pin:
		row, ok := p.pins[k.Sig]
		entry, found = pipeline.Pin{Sig: k.Sig, DIP: row.dip}, ok
	case pipeline.Bin:
		slot := p.bins.at(int(k.ID))
		entry, found = slot.entry, slot.installed
	case pipeline.DIP:
		slot := p.dips.at(int(k.ID))
		entry, found = slot.entry, slot.installed
	case pipeline.SYNLimit:
		entry, found = pipeline.SYNLimit{VIP: k.VIP, Rate: p.perVIP.at(int(k.VIP)).meter.rate}, true
	}
	if !found {
		return nil, pipeline.ErrNotFound
	}
	return entry, nil
}

// Snapshot implements pipeline.Plane. Each table is in the order of its keys.
func (p *Plane) Snapshot() (pipeline.Snapshot, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := pipeline.Snapshot{
		Capacity: p.options.Capacity,
		Features: pipeline.Features{Divert: !p.options.FirstRelease, Lease: !p.options.FirstRelease},
		VIPs:     sortedRows(p.vips, netip.AddrPort.Compare),
		Returns:  sortedRows(p.returns, netip.AddrPort.Compare),
		Exempts:  sortedRows(p.exempts, netip.Prefix.Compare),
	}
	if p.options.Sources > 1 {
		s.Sources = p.options.Sources
	}
	for sig, row := range p.pins {
		s.Pins = append(s.Pins, pipeline.Pin{Sig: sig, DIP: row.dip})
	}
	slices.SortFunc(s.Pins, func(a, b pipeline.Pin) int { return cmp.Compare(a.Sig, b.Sig) })
	for i := range p.bins {
		if p.bins[i].installed {
			s.Bins = append(s.Bins, p.bins[i].entry)
		}
	}
	for i := range p.dips {
		if p.dips[i].installed {
			s.DIPs = append(s.DIPs, p.dips[i].entry)
		}
	}
	return s, nil
}

func sortedRows[K comparable, V any](table map[K]V, compare func(K, K) int) (rows []V) {
	for _, key := range slices.SortedFunc(maps.Keys(table), compare) {
		rows = append(rows, table[key])
	}
	return rows
}

// BinCounts implements pipeline.Plane.
func (p *Plane) BinCounts(bins []pipeline.BinID) ([]pipeline.BinCount, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	counts := make([]pipeline.BinCount, 0, len(bins)*p.options.Sources)
	for _, bin := range bins {
		if int(bin) >= p.options.Capacity.Bins {
			return nil, p.options.Capacity.CheckKey(pipeline.Bin{ID: bin})
		}
		for source := range uint8(p.options.Sources) {
			counts = append(counts, *p.count(bin, source))
		}
	}
	return counts, nil
}

func (p *Plane) count(bin pipeline.BinID, source uint8) *pipeline.BinCount {
	return p.counts.at(int(bin)*p.options.Sources + int(source))
}

// PinHits implements pipeline.Plane.
func (p *Plane) PinHits(sigs []pipeline.Signature) ([]uint64, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	hits := make([]uint64, len(sigs))
	for i, sig := range sigs {
		hits[i] = p.pins[sig].hits
	}
	return hits, nil
}

// Counters implements pipeline.Plane.
func (p *Plane) Counters() (pipeline.Counters, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	c := pipeline.NewCounters()
	for id := range p.perVIP {
		if t := p.perVIP[id].traffic; t.Packets > 0 {
			c.VIPs[pipeline.VIPID(id)] = t
		}
	}
	for id := range p.dips {
		if t := p.dips[id].traffic; t.Packets > 0 {
			c.DIPs[pipeline.DIPID(id)] = t
		}
	}
	for reason, packets := range p.reasons {
		if packets > 0 {
			c.Reasons[pipeline.Reason(reason).String()] = packets
		}
	}
	return c, nil
}
