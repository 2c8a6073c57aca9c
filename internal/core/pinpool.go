package core

// pinsPerSlab records are allocated together. As a million objects of their own,
// they would keep the garbage collector busy for half a second at a time.
const pinsPerSlab = 256

// pinPool hands out records, and takes them back.
type pinPool struct {
	slab []pin
	free queue[*pin]
}

// get reuses only a record that has been free for a while, since the caller of
// put may still be looking at it.
func (o *pinPool) get() *pin {
	for tries := 2; tries > 0 && o.free.len() > pinsPerSlab; tries-- {
		p := o.free.pop()
		if p.queued == 0 {
			*p = pin{}
			return p
		}
		o.free.push(p)
	}
	if len(o.slab) == 0 {
		o.slab = make([]pin, pinsPerSlab)
	}
	p := &o.slab[0]
	o.slab = o.slab[1:]
	return p
}

func (o *pinPool) put(p *pin) { o.free.push(p) }

// pinQueue is a queue of records, which may be forgotten while they wait in it.
type pinQueue struct{ queue[*pin] }

func (q *pinQueue) push(p *pin) {
	p.queued++
	q.queue.push(p)
}

func (q *pinQueue) pop() *pin {
	p := q.queue.pop()
	p.queued--
	return p
}
