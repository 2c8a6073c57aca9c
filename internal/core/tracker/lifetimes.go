package tracker

import (
	"time"

	"github.com/prism-lb/prism/internal/core/tick"
)

// The mean follows about the last minute's connections, or the last minWeight of
// them if they are fewer.
const (
	meanDecay = 1 - 1.0/60
	minWeight = 100
)

// Lifetimes measures how long a VIP's connections last, up to their first FIN or RST.
type Lifetimes struct {
	weight     float64
	sum, count uint64 // since the last fold
	foldAt     time.Duration
}

// Observe takes a change of an entry.
func (l *Lifetimes) Observe(was, is Entry, now tick.Tick) {
	if was.State() != Active || !is.Is(bothFINs|reset) {
		return
	}
	l.sum += uint64(was.Age(now))
	l.count++
	if was.Is(tested) {
		// About the least that it was open before. This must not depend on the mean, which would feed itself.
		l.sum += uint64(tick.Up(MinTestAge))
	}
}

// Fold returns the mean, given the last one. It changes once a second, and is not zero once measured.
func (l *Lifetimes) Fold(now, mean time.Duration) time.Duration {
	if l.count == 0 || now < l.foldAt {
		return mean
	}
	if l.weight == 0 && mean > 0 {
		l.weight = 1 // an earlier process measured it
	}
	old := max(l.weight*meanDecay, min(l.weight, minWeight))
	l.weight = old + float64(l.count)
	mean = time.Duration((float64(mean)*old + float64(l.sum)*float64(tick.Length)) / l.weight)
	l.sum, l.count, l.foldAt = 0, 0, now+time.Second
	return max(mean, 1)
}
