package core

import (
	"math/rand/v2"
	"testing"
	"time"
)

func TestPollsComeInOrder(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	var heap pollHeap
	pins, want := make([]pin, 300), map[*pin]time.Duration{}
	for i := range pins {
		pins[i].index = -1
	}
	for range 20_000 {
		p, at := &pins[rng.IntN(len(pins))], time.Duration(rng.IntN(1000))
		switch rng.IntN(4) {
		case 0:
			heap.remove(p)
			delete(want, p)
		case 1:
			earliest := at + 1
			for _, due := range want {
				earliest = min(earliest, due)
			}
			p = heap.next(at)
			if due, ok := want[p]; ok != (earliest <= at) || ok && due != earliest {
				t.Fatalf("at %d a record due at %d came (%t); the earliest is due at %d", at, due, ok, earliest)
			}
			delete(want, p)
		default:
			heap.schedule(p, at)
			want[p] = at
		}
	}
}

func TestARecordIsNotReusedWhileItIsQueued(t *testing.T) {
	var pool pinPool
	var q pinQueue
	queued := pool.get()
	q.push(queued)
	pool.put(queued)
	reused := func() bool {
		for range 4 * pinsPerSlab {
			p := pool.get()
			if pool.put(p); p == queued {
				return true
			}
		}
		return false
	}
	if reused() {
		t.Fatal("it was reused")
	}
	if q.pop(); !reused() {
		t.Fatal("it was never reused after it left the queue")
	}
}
