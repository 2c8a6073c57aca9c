package p4server

import (
	"cmp"
	"errors"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/p4codec"
	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// reader answers one Read, for which it asks the plane each large question once.
type reader struct {
	*device
	emit     func(*p4v1.Entity) error
	snapshot func() (pipeline.Snapshot, error)
	counters func() (pipeline.Counters, error)

	// Cells of the bins' counters that wait to be read together.
	cells []*p4v1.CounterEntry
	bins  []pipeline.BinID
}

func (d *device) Read(filters []*p4v1.Entity, emit func(*p4v1.Entity) error) error {
	r := &reader{device: d, emit: emit, snapshot: sync.OnceValues(d.plane.Snapshot), counters: sync.OnceValues(d.plane.Counters)}
	for _, filter := range filters {
		var err error
		switch f := filter.GetEntity().(type) {
		case *p4v1.Entity_TableEntry:
			err = r.readTable(f.TableEntry)
		case *p4v1.Entity_DirectCounterEntry:
			err = r.readHits(f.DirectCounterEntry.TableEntry)
		case *p4v1.Entity_CounterEntry:
			err = r.readCounter(f.CounterEntry)
		default:
			err = r.readMeter(filter)
		}
		if err != nil {
			return err
		}
	}
	return r.flushBins()
}

func (r *reader) readTable(filter *p4v1.TableEntry) error {
	return r.eachEntry(filter, func(entry pipeline.Entry) error {
		entity, err := r.program.Encode(entry, p4codec.Whole)
		if err != nil {
			return internal(err)
		}
		if pin, ok := entry.(pipeline.Pin); ok && filter.CounterData != nil {
			if entity.GetTableEntry().CounterData, err = r.hits(pin); err != nil {
				return err
			}
		}
		return r.emit(entity)
	})
}

func (r *reader) readHits(filter *p4v1.TableEntry) error {
	if filter.GetTableId() == 0 {
		filter = &p4v1.TableEntry{TableId: r.program.Pins.ID}
	}
	if filter.TableId != r.program.Pins.ID {
		return status.Errorf(codes.InvalidArgument, "%d is not the id of a table with a direct counter", filter.TableId)
	}
	found := false
	err := r.eachEntry(filter, func(entry pipeline.Entry) error {
		found = true
		key, err := r.program.Encode(entry, p4codec.Key)
		if err != nil {
			return internal(err)
		}
		data, err := r.hits(entry.(pipeline.Pin))
		if err != nil {
			return err
		}
		return r.emit(p4codec.DirectCounterEntity(key.GetTableEntry(), data))
	})
	if err == nil && !found && len(filter.Match) > 0 {
		return p4codec.EncodeError(pipeline.ErrNotFound)
	}
	return err
}

func (r *reader) hits(pin pipeline.Pin) (*p4v1.CounterData, error) {
	hits, err := r.plane.PinHits([]pipeline.Signature{pin.Sig})
	if err != nil {
		return nil, internal(err)
	}
	return &p4v1.CounterData{PacketCount: int64(hits[0])}, nil
}

// eachEntry visits the entry with the filter's key; without a key, its table;
// and without a table, all of them.
func (r *reader) eachEntry(filter *p4v1.TableEntry, visit func(pipeline.Entry) error) error {
	if filter.IsDefaultAction {
		return status.Error(codes.Unimplemented, "default actions cannot be read")
	}
	if len(filter.Match) > 0 {
		key, err := r.program.DecodeEntry(filter, p4codec.Key)
		if err != nil {
			return err
		}
		entry, err := r.plane.Lookup(key)
		if errors.Is(err, pipeline.ErrNotFound) {
			return nil
		}
		if err != nil {
			return p4codec.EncodeError(err)
		}
		return visit(entry)
	}
	if _, err := r.program.Table(filter.TableId); err != nil && filter.TableId != 0 {
		return err
	}
	s, err := r.snapshot()
	if err != nil {
		return internal(err)
	}
	p, id := r.program, filter.TableId
	return cmp.Or(
		visitTable(p.VIPs, id, s.VIPs, visit), visitTable(p.Returns, id, s.Returns, visit), visitTable(p.Exempts, id, s.Exempts, visit),
		visitTable(p.Bins, id, s.Bins, visit), visitTable(p.Pins, id, s.Pins, visit), visitTable(p.DIPs, id, s.DIPs, visit),
	)
}

func visitTable[E pipeline.Entry](table *p4rt.Table, wanted uint32, entries []E, visit func(pipeline.Entry) error) error {
	if wanted != 0 && wanted != table.ID {
		return nil
	}
	for _, entry := range entries {
		if err := visit(entry); err != nil {
			return err
		}
	}
	return nil
}

func (r *reader) readMeter(filter *p4v1.Entity) error {
	limit, err := r.program.Decode(filter, p4codec.Key)
	if err != nil {
		return err
	}
	if set, err := r.plane.Lookup(limit); err == nil {
		limit = set
	} else if !errors.Is(err, pipeline.ErrNotFound) {
		return p4codec.EncodeError(err)
	}
	entity, err := r.program.Encode(limit, p4codec.Whole)
	if err != nil {
		return internal(err)
	}
	return r.emit(entity)
}

func (r *reader) readCounter(filter *p4v1.CounterEntry) error {
	p, known := r.program, false
	for _, counter := range []p4rt.Array{p.VIPTraffic, p.DIPTraffic, p.BinSYNs, p.BinOthers, p.Reasons} {
		if filter.CounterId != counter.ID && filter.CounterId != 0 {
			continue
		}
		known = true
		first, last := int64(0), int64(counter.Size-1)
		if filter.Index != nil {
			first, last = filter.Index.Index, filter.Index.Index
		}
		if err := p4codec.CheckIndex(counter, first); err != nil {
			return err
		}
		for index := first; index <= last; index++ {
			if err := r.readCell(counter, int(index)); err != nil {
				return err
			}
		}
	}
	if !known {
		return status.Errorf(codes.InvalidArgument, "%d is not a counter's id", filter.CounterId)
	}
	return nil
}

func (r *reader) readCell(counter p4rt.Array, index int) error {
	const binBatch = 4096
	entity := p4codec.CounterEntity(counter, index)
	cell := entity.GetCounterEntry()
	if counter == r.program.BinSYNs || counter == r.program.BinOthers {
		r.cells, r.bins = append(r.cells, cell), append(r.bins, pipeline.BinID(index))
		if len(r.cells) < binBatch {
			return nil
		}
		return r.flushBins()
	}
	all, err := r.counters()
	if err != nil {
		return internal(err)
	}
	var traffic pipeline.Traffic
	switch counter {
	case r.program.VIPTraffic:
		traffic = all.VIPs[pipeline.VIPID(index)]
	case r.program.DIPTraffic:
		traffic = all.DIPs[pipeline.DIPID(index)]
	default:
		traffic.Packets = all.Reasons[pipeline.Reason(index).String()]
	}
	cell.Data = &p4v1.CounterData{PacketCount: int64(traffic.Packets), ByteCount: int64(traffic.Bytes)}
	return r.emit(entity)
}

func (r *reader) flushBins() error {
	if len(r.bins) == 0 {
		return nil
	}
	counts, err := r.plane.BinCounts(r.bins)
	if err != nil {
		return internal(err)
	}
	for i, cell := range r.cells {
		cell.Data = &p4v1.CounterData{PacketCount: int64(counts[i].Others)}
		if cell.CounterId == r.program.BinSYNs.ID {
			cell.Data.PacketCount = int64(counts[i].SYNs)
		}
		if err := r.emit(&p4v1.Entity{Entity: &p4v1.Entity_CounterEntry{CounterEntry: cell}}); err != nil {
			return err
		}
	}
	r.cells, r.bins = r.cells[:0], r.bins[:0]
	return nil
}
