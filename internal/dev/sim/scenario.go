package sim

import (
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/sim/rig"
	"github.com/prism-lb/prism/pkg/config"
)

// scenario is the character of a run. Each takes a random few of the kinds of
// client, change and fault: all at once, they would hide one another.
type scenario struct {
	length time.Duration // of the storm
	global config.Global
	// The timeouts of every VIP.
	idle, halfClose time.Duration

	link       rig.Link // between faults
	capacity   pipeline.Capacity
	eventQueue int
	forgetful  bool
	// transit is the most that a packet spends between two stages of the pipeline.
	transit time.Duration
	// aim is the chance that a write of a bin brings a client to it.
	aim float64
	// pinLimit is mct_limit between faults.
	pinLimit int

	clientGap, changeGap, faultGap time.Duration // means
	clients, changes, faults       []string
}

const (
	ampleDIPs = 256
	amplePins = 1 << 14
)

func newScenario(d rig.Dice) scenario {
	const ms, s = time.Millisecond, time.Second
	c := scenario{
		length: d.Between(10*s, 40*s),
		global: config.Global{
			UpdateLimit:   rig.Pick(d, 50*ms, 500*ms),
			SYNACKTimeout: rig.Pick(d, 500*ms, 3*s),
			SYNWindow:     rig.Pick(d, 2*s, 5*s),
			CloseLinger:   rig.Pick(d, 2*s, 5*s),
			TunnelSource:  tunnelSource,
		},
		idle:      rig.Pick(d, 6*s, 10*s, 20*s),
		halfClose: rig.Pick(d, 3*s, 6*s),
		link: rig.Link{
			Poll:      rig.Pick(d, 10*ms, 20*ms, 50*ms),
			Trip:      d.Scale(50*time.Microsecond, 3*ms),
			WriteTime: rig.Pick(d, 0, 40*time.Microsecond, ms),
			Jitter:    rig.Pick(d, 0, ms, 10*ms),
		},
		capacity:  pipeline.Capacity{VIPs: 4, DIPs: rig.Pick(d, 16, ampleDIPs, ampleDIPs), Bins: 256, Pins: amplePins, Exempts: 4},
		forgetful: d.Chance(0.3),
		transit:   rig.Pick(d, 0, 0, ms),
		aim:       rig.Pick(d, 0, 0.05, 0.2),
		pinLimit:  rig.Pick(d, 0, 0, 0, 16),
		clientGap: d.Scale(80*ms, 800*ms),
		changeGap: d.Scale(300*ms, 5*s),
		faultGap:  d.Scale(s, 10*s),
		clients:   someOf(d, clientKinds, 0.4),
		changes:   someOf(d, changeKinds, 0.3),
	}
	if d.Chance(0.15) {
		// Long enough for suspects to be tested while the pool changes.
		c.length, c.clientGap, c.changeGap, c.faultGap = 5*c.length, 5*c.clientGap, 3*c.changeGap, 3*c.faultGap
	}
	if d.Chance(0.8) {
		c.faults = someOf(d, faultKinds, 0.25)
		c.eventQueue = rig.Pick(d, 0, 0, 0, 32)
	}
	return c
}

// kind is one of the things that may happen in a run.
type kind[F any] struct {
	name string
	do   F
}

// someOf returns the names of at least one of the kinds.
func someOf[F any](d rig.Dice, kinds []kind[F], share float64) []string {
	names := []string{rig.Pick(d, kinds...).name}
	for _, k := range kinds {
		if d.Chance(share) {
			names = append(names, k.name)
		}
	}
	return names
}

// oneOf returns one of the named kinds.
func oneOf[F any](d rig.Dice, kinds []kind[F], names []string) kind[F] {
	name := rig.Pick(d, names...)
	for _, k := range kinds {
		if k.name == name {
			return k
		}
	}
	panic("no kind " + name)
}
