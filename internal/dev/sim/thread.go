package sim

import (
	"iter"
	"time"
)

// thread lets a client's script be written as straight-line code. It is a
// coroutine, so only one runs at a time and the clock decides which.
type thread struct {
	w      *world
	resume func() (struct{}, bool)
	yield  func(struct{}) bool
	stop   func()
	naps   int // tells a sleep's own alarm from an earlier one's
}

// stopped unwinds a thread whose run is over.
type stopped struct{}

func (w *world) spawn(script func(*thread)) {
	t := &thread{w: w}
	t.resume, t.stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if p := recover(); p != nil && p != (stopped{}) {
				panic(p)
			}
		}()
		t.yield = yield
		script(t)
		w.running--
	})
	w.threads = append(w.threads, t)
	w.running++
	t.alarm(0)
}

// alarm ends the thread's present sleep after d.
func (t *thread) alarm(d time.Duration) {
	nap := t.naps
	t.w.After(d, func() {
		if t.naps == nap {
			t.resume()
		}
	})
}

func (t *thread) sleep(d time.Duration) {
	t.alarm(d)
	if !t.yield(struct{}{}) {
		panic(stopped{})
	}
	t.naps++
}

func (w *world) stopThreads() {
	for _, t := range w.threads {
		t.stop()
	}
}
