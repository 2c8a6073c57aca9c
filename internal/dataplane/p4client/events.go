package p4client

import (
	"fmt"
	"slices"
	"sync"

	"github.com/prism-lb/prism/internal/dataplane/p4codec"
	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

const maxPunts = 16384

// Batch is the events of one digest list.
type Batch struct {
	Events []pipeline.Event

	target *Target
	list   uint64
}

var batches = sync.Pool{New: func() any { return new(Batch) }}

// Ack says that the events have been applied, so that the target may forget
// them. It does not wait for the target. The batch must not be used again.
func (b *Batch) Ack() {
	// Other targets have been told to remember nothing.
	if t := b.target; t != nil && t.Lossless() {
		_ = t.client.Acknowledge(t.program.Digest, b.list) // if this fails, the next connection gets them again
	}
	b.target = nil
	batches.Put(b)
}

// Events delivers the target's events, in order. A receiver that falls behind
// holds up the target's queue, and never a Write. It is not closed.
func (t *Target) Events() <-chan *Batch { return t.events }

// Punts delivers the SYNs that wait for the agent. It is not closed.
func (t *Target) Punts() <-chan pipeline.Punt { return t.punts }

// DroppedPunts counts the punts that were unreadable or found their channel full.
func (t *Target) DroppedPunts() uint64 { return t.droppedPunts.Load() }

func (t *Target) receive() {
	defer close(t.received)
	var m p4rt.Message
	for t.client.Receive(&m) == nil {
		if packet := m.Other.GetPacket(); packet != nil {
			punt, err := t.program.DecodePunt(packet)
			if err != nil || len(t.punts) == cap(t.punts) {
				t.droppedPunts.Add(1)
			} else {
				t.punts <- punt
			}
		}
		if m.Digests == nil || m.Digests.DigestID != t.program.Digest || len(m.Digests.Values) == 0 {
			continue
		}
		if m.Digests.Fields != p4codec.DigestFields {
			t.client.Fail(fmt.Errorf("the target sent digests of %d fields, not %d", m.Digests.Fields, p4codec.DigestFields))
			return
		}
		select {
		case t.events <- t.unpack(m.Digests):
		case <-t.Done():
			return
		}
	}
}

func (t *Target) unpack(list *p4rt.DigestList) *Batch {
	b := batches.Get().(*Batch)
	n := len(list.Values) / p4codec.DigestFields
	events := slices.Grow(b.Events[:0], n)[:n]
	for i := range events {
		events[i].Unpack(list.Values[p4codec.DigestFields*i], list.Values[p4codec.DigestFields*i+1])
	}
	b.target, b.list, b.Events = t, list.ListID, events
	return b
}
