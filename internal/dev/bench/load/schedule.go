package load

import (
	"fmt"
	"math"
)

// RoundSize is how many connections open, and how many close, in one round.
const RoundSize = 256

// MinConnections is the smallest Schedule. The largest is what the connection table can hold.
const (
	MinConnections = 4 * RoundSize
	maxConnections = 1_500_000_000
)

// Schedule says when connections open and close, so that a fixed number are
// open and their lifetimes are log-normal with σ = 1.
//
// Connection n opens in round n / RoundSize. Its lifetime is the quantile that
// n % RoundSize picks, so the ones to close in any round can be worked out.
// Before that a ramp opens, in their own rounds, just those that outlive it.
type Schedule struct {
	lifetimes [RoundSize]uint64 // in rounds, longest first
	round     uint64            // the next
	ramping   int               // how many open in a round of the ramp
}

// NewSchedule returns a schedule that keeps so many connections open.
func NewSchedule(connections int) (*Schedule, error) {
	if connections < MinConnections || connections > maxConnections {
		return nil, fmt.Errorf("%d connections: need from %d to %d", connections, MinConnections, maxConnections)
	}
	var weights [RoundSize]float64
	var sum float64
	for q := range weights {
		weights[q] = math.Exp(math.Sqrt2 * math.Erfinv(1-(2*float64(q)+1)/RoundSize))
		sum += weights[q]
	}
	s, left := new(Schedule), uint64(connections)
	for q := RoundSize - 1; q > 0; q-- {
		s.lifetimes[q] = max(1, uint64(math.Round(float64(connections)*weights[q]/sum)))
		left -= s.lifetimes[q]
	}
	s.lifetimes[0] = left
	return s, nil
}

func (s *Schedule) rampRounds() uint64 { return s.lifetimes[0] }

func (s *Schedule) steady() bool { return s.round >= s.rampRounds() }

// next returns the numbers of the connections that open and close in the next round.
func (s *Schedule) next(opens, closes *[RoundSize]uint64) (opened, closed []uint64) {
	for s.ramping < RoundSize && s.round+s.lifetimes[s.ramping] >= s.rampRounds() {
		s.ramping++
	}
	for q := range s.ramping {
		opens[q] = s.round*RoundSize + uint64(q)
	}
	if s.steady() {
		for q, lifetime := range &s.lifetimes {
			closes[q] = opens[q] - lifetime*RoundSize
		}
		closed = closes[:]
	}
	s.round++
	return opens[:s.ramping], closed
}

// activity rises for as long as connection n is open, like its count of packets.
func (s *Schedule) activity(n uint64) uint64 {
	return min(s.round-n/RoundSize, s.lifetimes[n%RoundSize])
}

const (
	clientBits = 48
	clientMask = 1<<clientBits - 1
	scatter    = 0x9e3779b97f4b
	gather     = 0x393dee219263 // scatter's inverse, modulo 2^48
)

// client gives each connection its own address and port, which look random.
func client(n uint64) uint64 {
	n = n * scatter & clientMask
	return (n ^ n>>(clientBits/2)) * scatter & clientMask
}

// number is the inverse of client.
func number(client uint64) uint64 {
	n := client * gather & clientMask
	return (n ^ n>>(clientBits/2)) * gather & clientMask
}
