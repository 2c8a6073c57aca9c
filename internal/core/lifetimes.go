package core

import "time"

const (
	// longLived is the mean lifetime from which bin_selection = auto weighs how
	// long connections have left, and not only how many there are.
	longLived = 30 * time.Second

	// An entry is tested at testFactor times the mean lifetime, within these bounds.
	testFactor = 10
	minTestAge = time.Minute
	maxTestAge = 6 * time.Hour

	// The mean follows about the last minute's connections, or the last
	// minWeight of them if they are fewer.
	meanDecay = 1 - 1.0/60
	minWeight = 100
)

// lifetimes is the moving mean of how long a VIP's connections have lasted.
type lifetimes struct {
	mean   time.Duration
	weight float64

	sum, count uint64 // since the last fold
	foldAt     time.Duration
}

func (l *lifetimes) add(age tick) {
	l.sum += uint64(age)
	l.count++
}

func (l *lifetimes) fold(now time.Duration) {
	if l.count == 0 || now < l.foldAt {
		return
	}
	old := max(l.weight*meanDecay, min(l.weight, minWeight))
	l.weight = old + float64(l.count)
	l.mean = time.Duration((float64(l.mean)*old + float64(l.sum)*float64(tickLength)) / l.weight)
	l.sum, l.count, l.foldAt = 0, 0, now+time.Second
}

// testAge is the age at which an entry becomes a suspect. One that has passed a
// test, or has no mean to be compared with, is left for at least idle_timeout.
func (v *vip) testAge(m meta) tick {
	age := testFactor * v.lifetimes.mean
	if m.is(aged) || v.lifetimes.weight == 0 {
		age = max(age, v.config.IdleTimeout)
	}
	return ticksUp(min(max(age, minTestAge), maxTestAge))
}

// ageOf is about the least time that the entry has been open. It must not depend
// on the mean, which would then feed itself.
func ageOf(m meta, now tick) tick {
	if m.is(aged) {
		return m.age(now) + ticksUp(minTestAge)
	}
	return m.age(now)
}

// patience is how long an open entry may go without a packet.
func (v *vip) patience(m meta) time.Duration {
	if v.direct && m&(clientFIN|unsure) == clientFIN {
		return v.config.HalfCloseTimeout
	}
	return v.config.IdleTimeout
}

// closeGrace is how long after a close packets are taken for stragglers.
func (b *Balancer) closeGrace() time.Duration {
	return min(time.Second, b.global.CloseLinger/2)
}
