package xdp

import (
	"sync/atomic"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// pinSet mirrors the MCT's keys. The program looks in the MCT only if a signature's
// bit is set, so a pin is in the set from before its row is there until after it is gone.
type pinSet struct {
	sigs  map[pipeline.Signature]struct{}
	atBit []int32
}

// addPin reports whether the pin is new to the set.
func (p *Plane) addPin(sig pipeline.Signature) bool {
	s := &p.pins
	if s.sigs == nil {
		s.sigs, s.atBit = map[pipeline.Signature]struct{}{}, make([]int32, prismSizePIN_BITS)
	}
	before := len(s.sigs)
	if s.sigs[sig] = struct{}{}; len(s.sigs) == before {
		return false
	}
	bit := pinBit(sig)
	s.atBit[bit]++
	atomic.OrUint32(&p.shared.PinBits[bit/32], 1<<(bit%32))
	return true
}

// dropPin takes a pin that is in the set.
func (p *Plane) dropPin(sig pipeline.Signature) {
	s, bit := &p.pins, pinBit(sig)
	delete(s.sigs, sig)
	if s.atBit[bit]--; s.atBit[bit] == 0 {
		atomic.AndUint32(&p.shared.PinBits[bit/32], ^uint32(1<<(bit%32)))
	}
}

func pinBit(sig pipeline.Signature) uint32 { return sig.Hash() % uint32(prismSizePIN_BITS) }

// insertPins writes, in one system call, the inserts of new pins with which updates
// begins, and returns how many. A batch cannot refuse a row that exists; the set does.
func (p *Plane) insertPins(updates []pipeline.Update) int {
	var (
		sigs []uint64
		rows []prismPin
	)
	if p.lease.lapsed() {
		return 0 // or each refused update would gather all that follow it again
	}
	for _, u := range updates {
		pin, ok := u.Entry.(pipeline.Pin)
		if !ok || u.Op != pipeline.Insert || len(p.pins.sigs) >= p.capacity.Pins || p.capacity.Check(u) != nil || !p.addPin(pin.Sig) {
			break
		}
		sigs, rows = append(sigs, uint64(pin.Sig)), append(rows, prismPin{Signature: uint64(pin.Sig), Dip: uint32(pin.DIP)})
	}
	if sigs == nil {
		return 0
	}
	written := p.putPins(sigs, rows)
	for _, sig := range sigs[written:] {
		p.dropPin(pipeline.Signature(sig))
	}
	return written
}

// putPins returns how many rows it has written. The next will meet the error again.
func (p *Plane) putPins(sigs []uint64, rows []prismPin) int {
	if p.lease.beginWrite() != nil {
		return 0
	}
	defer p.lease.endWrite()
	written, err := p.bpf.Mct.BatchUpdate(sigs, rows, nil)
	if err != nil && written == len(sigs) {
		return 0 // the kernel did not get as far as counting
	}
	return written
}

func (p *Plane) writePin(op pipeline.Op, e pipeline.Pin) error {
	var row prismPin
	switch op {
	case pipeline.Insert:
		if !p.addPin(e.Sig) {
			return pipeline.ErrExists
		}
	case pipeline.Modify:
		if err := p.bpf.Mct.Lookup(&e.Sig, &row); err != nil { // for its hits
			return tableError(err)
		}
	}
	row.Signature, row.Dip = uint64(e.Sig), uint32(e.DIP)
	err := writeHash(p.bpf.Mct, op, &row.Signature, &row)
	if op == pipeline.Insert && err != nil || op == pipeline.Delete && err == nil {
		p.dropPin(e.Sig)
	}
	return err
}
