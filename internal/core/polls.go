package core

import "time"

// pollHeap orders records by when they are next due. It has four children to a
// node and keeps the times itself, so that ordering a million records reads none of them.
type pollHeap []poll

type poll struct {
	due time.Duration
	p   *pin
}

const pollFan = 4

// next removes and returns a record that is due, or nil.
func (h *pollHeap) next(now time.Duration) *pin {
	if len(*h) == 0 || (*h)[0].due > now {
		return nil
	}
	p := (*h)[0].p
	h.remove(p)
	return p
}

func (h *pollHeap) schedule(p *pin, due time.Duration) {
	if p.index < 0 {
		p.index, *h = int32(len(*h)), append(*h, poll{})
	}
	p.due = due
	h.settle(int(p.index), poll{due, p})
}

func (h *pollHeap) remove(p *pin) {
	if p.index < 0 {
		return
	}
	at, end := int(p.index), len(*h)-1
	last := (*h)[end]
	(*h)[end], *h, p.index = poll{}, (*h)[:end], -1
	if at < end {
		h.settle(at, last)
	}
}

// settle puts e in order, starting from a place that is free.
func (h pollHeap) settle(at int, e poll) {
	put := func(at int, e poll) { h[at], e.p.index = e, int32(at) }
	for at > 0 && h[(at-1)/pollFan].due > e.due {
		put(at, h[(at-1)/pollFan])
		at = (at - 1) / pollFan
	}
	for first := pollFan*at + 1; first < len(h); first = pollFan*at + 1 {
		least := first
		for i := first + 1; i < min(first+pollFan, len(h)); i++ {
			if h[i].due < h[least].due {
				least = i
			}
		}
		if h[least].due >= e.due {
			break
		}
		put(at, h[least])
		at = least
	}
	put(at, e)
}
