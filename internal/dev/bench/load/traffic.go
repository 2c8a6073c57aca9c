package load

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// roundRoom is the room that a lossless round waits for: two SYNs and two FINs
// a life, and as much again for the SYNs that are released.
const roundRoom = 2 * 4 * RoundSize

// MinQueue is the smallest queue in which events other than SYNs have roundRoom.
const MinQueue = roundRoom + roundRoom/3

// flow is a connection as the pipeline sees it.
type flow struct {
	sig pipeline.Signature
	bin pipeline.BinID
	dip pipeline.DIPID
}

type heldSYN struct {
	since   time.Time
	overdue bool // its lifetime ran out while it waited
}

func (s *Switch) flowOf(n uint64) flow {
	c := client(n)
	v := &s.vips[c>>16*uint64(len(s.vips))>>32]
	sig := pipeline.Join(v.ID, c)
	return flow{sig: sig, bin: sig.Bin(v.BinBase, v.BinCount)}
}

// Play plays up to so many rounds, and returns how many it did. If lossless, it
// stops short of overflowing the queue. The switch must serve its fleet by now.
func (s *Switch) Play(rounds int, lossless bool) (played int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for ; played < rounds && (!lossless || s.queue.room(pipeline.SYNACK) >= roundRoom); played++ {
		s.playRound()
	}
	return played
}

// RampLeft returns how many rounds it will be until all connections are open.
func (s *Switch) RampLeft() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int(s.schedule.rampRounds() - min(s.schedule.round, s.schedule.rampRounds()))
}

// Pace opens so many connections a second until ctx ends. As in a real data
// plane, events are dropped if the queue is full.
func (s *Switch) Pace(ctx context.Context, perSecond int) {
	ticker := time.NewTicker(time.Millisecond)
	defer ticker.Stop()
	for start, played := time.Now(), 0; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		now := time.Now()
		for due := int(now.Sub(start).Seconds() * float64(perSecond) / RoundSize); played < due && ctx.Err() == nil; {
			played += s.Play(min(due-played, 8), false) // a few at a time, to let writes in
		}
		s.mu.Lock()
		if q := &s.queue; q.len() > 0 {
			q.bursts = append(q.bursts, burst{q.written, now})
		}
		s.mu.Unlock()
	}
}

// playRound queues the clients' SYNs and FINs, and then the servers' answers.
func (s *Switch) playRound() {
	var openBuf, closeBuf [RoundSize]uint64
	opens, closes := s.schedule.next(&openBuf, &closeBuf)
	// Hashing first lets the cache misses on the bins overlap afterwards.
	var opened, closed [RoundSize]flow
	for i, n := range opens {
		opened[i] = s.flowOf(n)
	}
	for i, n := range closes {
		closed[i] = s.flowOf(n)
	}
	for i, n := range opens {
		opened[i].dip = s.clientSYN(n, opened[i], 0)
		if closes != nil {
			closed[i].dip = s.clientFIN(closes[i], closed[i])
		}
	}
	for i := range opens {
		s.answer(pipeline.SYNACK, opened[i])
		s.answer(pipeline.ServerFIN, closed[i])
	}
}

func (s *Switch) answer(kind pipeline.Kind, f flow) {
	if f.dip != 0 {
		s.report(kind, f, &s.bins[f.bin].Others)
	}
}

// clientSYN returns the server that the SYN reaches, or zero if it is held. Only a
// released SYN can have a pin, which takes it past a hold.
func (s *Switch) clientSYN(n uint64, f flow, pinnedTo pipeline.DIPID) pipeline.DIPID {
	b := &s.bins[f.bin]
	f.dip = cmp.Or(pinnedTo, b.dip)
	if !b.hold || pinnedTo != 0 {
		s.report(pipeline.SYN, f, &b.SYNs)
		s.stats.Opened++
		return f.dip
	}
	s.report(pipeline.HeldSYN, f, &b.SYNs)
	if s.held[n] == nil {
		s.held[n] = &heldSYN{since: time.Now()}
	}
	const synBytes = 60
	frame := make([]byte, synBytes)
	binary.BigEndian.PutUint64(frame, n)
	s.punts = append(s.punts, pipeline.Punt{Sig: f.sig, Bin: f.bin, Frame: frame})
	select {
	case s.wake <- struct{}{}:
	default:
	}
	return 0
}

// clientFIN returns the server that the FIN reaches, or zero if the connection has yet to open.
func (s *Switch) clientFIN(n uint64, f flow) pipeline.DIPID {
	b := &s.bins[f.bin]
	f.dip = b.dip
	if b.disturbed {
		if h := s.held[n]; h != nil {
			h.overdue = true
			return 0
		}
		if dip, ok := s.pins[f.sig]; ok {
			f.dip = dip
		}
		if f.dip != s.firstServer(n, f.bin) {
			s.stats.Broken++
		}
		delete(s.released, n)
	}
	s.report(pipeline.ClientFIN, f, &b.Others)
	s.stats.Closed++
	return f.dip
}

// firstServer returns the server that a connection's SYN reached.
func (s *Switch) firstServer(n uint64, bin pipeline.BinID) pipeline.DIPID {
	if dip, ok := s.released[n]; ok {
		return dip
	}
	for _, t := range s.past[bin] {
		if n/RoundSize < t.until {
			return t.dip
		}
	}
	return s.bins[bin].dip
}

// Punts implements pipeline.Plane.
func (s *Switch) Punts() []pipeline.Punt {
	s.mu.Lock()
	defer s.mu.Unlock()
	punts := s.punts
	s.punts = nil
	return punts
}

// Wake implements pipeline.Plane.
func (s *Switch) Wake() <-chan struct{} { return s.wake }

// Release implements pipeline.Plane.
func (s *Switch) Release(p pipeline.Punt) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := binary.BigEndian.Uint64(p.Frame)
	h, f := s.held[n], s.flowOf(n)
	if h == nil {
		return errors.New("that SYN is not held")
	}
	if f.dip = s.clientSYN(n, f, s.pins[f.sig]); f.dip == 0 {
		return nil
	}
	s.answer(pipeline.SYNACK, f)
	delete(s.held, n)
	s.released[n] = f.dip
	s.samples.SYNHolds = append(s.samples.SYNHolds, time.Since(h.since))
	if h.overdue {
		f.dip = s.clientFIN(n, f)
		s.answer(pipeline.ServerFIN, f)
	}
	return nil
}
