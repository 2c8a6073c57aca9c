package xdp

import (
	"sync/atomic"

	"github.com/prism-lb/prism/internal/pipeline"
)

func pinBit(sig pipeline.Signature) uint32 { return sig.Hash() % uint32(prismSizePIN_BITS) }

// insertNewPins writes most of a move's pins in one system call, and returns their
// signatures in order. A batch cannot refuse a row that exists, so it takes only
// pins whose bit is clear. What it leaves is to be written one by one.
func (p *Plane) insertNewPins(updates []pipeline.Update) (sigs []uint64) {
	var rows []prismPin
	for _, u := range updates {
		pin, ok := u.Entry.(pipeline.Pin)
		if ok && u.Op != pipeline.Insert {
			break // later inserts must not overtake it
		}
		if ok && p.pinsAtBit[pinBit(pin.Sig)] == 0 {
			p.countPin(pin.Sig, +1)
			sigs, rows = append(sigs, uint64(pin.Sig)), append(rows, prismPin{Signature: uint64(pin.Sig), Dip: uint32(pin.DIP)})
		}
	}
	if sigs == nil {
		return nil
	}
	written, err := p.bpf.Mct.BatchUpdate(sigs, rows, nil) // the rest will each meet the error again
	if err != nil && written == len(sigs) {
		written = 0 // the kernel did not get as far as counting
	}
	for _, sig := range sigs[written:] {
		p.countPin(pipeline.Signature(sig), -1)
	}
	return sigs[:written]
}

// writePin keeps a pin's bit set from before its row is there until after it is gone.
func (p *Plane) writePin(op pipeline.Op, e pipeline.Pin) error {
	var row prismPin
	switch op {
	case pipeline.Insert:
		p.countPin(e.Sig, +1)
	case pipeline.Modify:
		if err := p.bpf.Mct.Lookup(&e.Sig, &row); err != nil { // for its hits
			return tableError(err)
		}
	}
	row.Signature, row.Dip = uint64(e.Sig), uint32(e.DIP)
	err := writeHash(p.bpf.Mct, op, &row.Signature, &row)
	if op == pipeline.Insert && err != nil || op == pipeline.Delete && err == nil {
		p.countPin(e.Sig, -1)
	}
	return err
}

func (p *Plane) countPin(sig pipeline.Signature, change int) {
	at := pinBit(sig)
	if p.pinsAtBit == nil {
		p.pinsAtBit = map[uint32]int{}
	}
	if p.pinsAtBit[at] += change; p.pinsAtBit[at] > 0 {
		atomic.OrUint32(&p.shared.PinBits[at/32], 1<<(at%32))
	} else {
		atomic.AndUint32(&p.shared.PinBits[at/32], ^uint32(1<<(at%32)))
		delete(p.pinsAtBit, at)
	}
}
