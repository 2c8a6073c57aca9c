package p4client

import (
	"context"
	"fmt"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/p4codec"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// BinCounts returns how many numbers each bin has handed out.
func (t *Target) BinCounts(ctx context.Context, bins []pipeline.BinID) ([]pipeline.BinCount, error) {
	counts := make(map[pipeline.BinID]pipeline.BinCount, len(bins))
	filters := make([]*p4v1.Entity, 0, 2*len(bins))
	for _, bin := range bins {
		if _, again := counts[bin]; !again {
			counts[bin] = pipeline.BinCount{}
			filters = append(filters, p4codec.CounterEntity(t.program.BinSYNs, int(bin)), p4codec.CounterEntity(t.program.BinOthers, int(bin)))
		}
	}
	answers := 0
	err := t.client.Read(ctx, filters, func(entity *p4v1.Entity) error {
		cell := entity.GetCounterEntry()
		bin, n := pipeline.BinID(cell.GetIndex().GetIndex()), uint32(cell.GetData().GetPacketCount())
		count, asked := counts[bin]
		switch {
		case asked && cell.GetCounterId() == t.program.BinSYNs.ID:
			count.SYNs = n
		case asked && cell.GetCounterId() == t.program.BinOthers.ID:
			count.Others = n
		default:
			return nil
		}
		counts[bin] = count
		answers++
		return nil
	})
	// A count that is taken for zero would close a fence too soon.
	if err == nil && answers != len(filters) {
		err = fmt.Errorf("the target answered with %d of %d cells", answers, len(filters))
	}
	if err != nil {
		return nil, fmt.Errorf("read the bins' counts: %w", err)
	}
	return inOrder(bins, counts), nil
}

func inOrder[K comparable, V any](keys []K, values map[K]V) []V {
	ordered := make([]V, len(keys))
	for i, key := range keys {
		ordered[i] = values[key]
	}
	return ordered
}

// PinHits returns each pin's packet count, or zero for one that is not installed.
func (t *Target) PinHits(ctx context.Context, sigs []pipeline.Signature) ([]uint64, error) {
	filters := make([]*p4v1.Entity, len(sigs))
	for i, sig := range sigs {
		key, err := t.program.Encode(pipeline.Pin{Sig: sig}, p4codec.Key)
		if err != nil {
			return nil, err
		}
		filters[i] = p4codec.DirectCounterEntity(key.GetTableEntry(), nil)
	}
	hits := make(map[pipeline.Signature]uint64, len(sigs))
	note := func(entity *p4v1.Entity) error {
		counter := entity.GetDirectCounterEntry()
		entry, err := t.program.DecodeEntry(counter.GetTableEntry(), p4codec.Key)
		if pin, ok := entry.(pipeline.Pin); ok {
			hits[pin.Sig] = uint64(counter.GetData().GetPacketCount())
		}
		return err
	}
	err := t.client.Read(ctx, filters, note)
	// One missing pin ends a read (BMv2 calls it invalid), so ask for those that there are.
	if code := status.Code(err); code == codes.NotFound || code == codes.InvalidArgument {
		err = t.client.Read(ctx, []*p4v1.Entity{p4codec.DirectCounterEntity(&p4v1.TableEntry{TableId: t.program.Pins.ID}, nil)}, note)
	}
	if err != nil {
		return nil, fmt.Errorf("read the pins' hits: %w", err)
	}
	return inOrder(sigs, hits), nil
}

// Counters returns the count of each reason, and the traffic of the VIPs and
// DIPs that are installed. Whatever is zero is left out.
func (t *Target) Counters(ctx context.Context) (pipeline.Counters, error) {
	filters, err := t.counterFilters(ctx)
	if err != nil {
		return pipeline.Counters{}, err
	}
	c := pipeline.NewCounters()
	err = t.client.Read(ctx, filters, func(entity *p4v1.Entity) error {
		cell := entity.GetCounterEntry()
		index := cell.GetIndex().GetIndex()
		traffic := pipeline.Traffic{Packets: uint64(cell.GetData().GetPacketCount()), Bytes: uint64(cell.GetData().GetByteCount())}
		switch id := cell.GetCounterId(); {
		case traffic.Packets == 0:
		case id == t.program.VIPTraffic.ID:
			c.VIPs[pipeline.VIPID(index)] = traffic
		case id == t.program.DIPTraffic.ID:
			c.DIPs[pipeline.DIPID(index)] = traffic
		case id == t.program.Reasons.ID:
			c.Reasons[pipeline.Reason(index).String()] = traffic.Packets
		}
		return nil
	})
	if err != nil {
		return pipeline.Counters{}, fmt.Errorf("read the target's counters: %w", err)
	}
	return c, nil
}

func (t *Target) counterFilters(ctx context.Context) ([]*p4v1.Entity, error) {
	in := &t.installed
	in.seeding.Lock()
	defer in.seeding.Unlock()
	if !in.seeded {
		s, err := t.readTables(ctx, t.program.VIPs, t.program.DIPs)
		if err != nil {
			return nil, err
		}
		in.seed(s)
	}
	filters := []*p4v1.Entity{{Entity: &p4v1.Entity_CounterEntry{CounterEntry: &p4v1.CounterEntry{CounterId: t.program.Reasons.ID}}}}
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, id := range in.vips {
		if int(id) < t.program.VIPTraffic.Size {
			filters = append(filters, p4codec.CounterEntity(t.program.VIPTraffic, int(id)))
		}
	}
	for id := range in.dips {
		if int(id) < t.program.DIPTraffic.Size {
			filters = append(filters, p4codec.CounterEntity(t.program.DIPTraffic, int(id)))
		}
	}
	return filters, nil
}
