package xdp

import (
	"errors"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Clear implements pipeline.Plane. The cookie goes first, so that a process that
// dies half way leaves a switch that is known to need clearing.
func (p *Plane) Clear() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	atomic.StoreUint32(&p.shared.HasCookie, 0)
	p.lease.end()
	s, err := p.snapshot()
	if err != nil {
		return err
	}
	b := &p.bpf
	err = errors.Join(
		deleteAll(p, s.VIPs), deleteAll(p, s.Returns), deleteAll(p, s.Exempts),
		deleteAll(p, s.Bins), deleteAll(p, s.Pins), deleteAll(p, s.DIPs),
		zero[prismMeter](b.SynMeter), zero[prismCounts](b.BinCounts), zero[prismFilterSlot](b.RepeatFilter),
		zeroPerCPU[prismTraffic](b.VipTraffic), zeroPerCPU[prismTraffic](b.DipTraffic), zeroPerCPU[uint64](b.Reasons),
	)
	p.discard()
	err = errors.Join(err, p.dropPunts())
	p.lost.Store(0)
	return err
}

func deleteAll[E pipeline.Entry](p *Plane, entries []E) error {
	for _, e := range entries {
		if err := p.write(pipeline.Update{Op: pipeline.Delete, Entry: e}); err != nil {
			return err
		}
	}
	return nil
}

func zero[V any](array *ebpf.Map) error {
	keys, values := make([]uint32, 1024), make([]V, 1024)
	for from := uint32(0); from < array.MaxEntries(); from += uint32(len(keys)) {
		for i := range keys {
			keys[i] = from + uint32(i)
		}
		if _, err := array.BatchUpdate(keys, values, nil); err != nil {
			return err
		}
	}
	return nil
}

func zeroPerCPU[V any](array *ebpf.Map) error {
	values := make([]V, ebpf.MustPossibleCPU())
	for key := range array.MaxEntries() {
		if err := array.Put(key, values); err != nil {
			return err
		}
	}
	return nil
}
