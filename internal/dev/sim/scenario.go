package sim

import (
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/internal/dev/sim/rig"
	"github.com/prism-lb/prism/pkg/config"
)

// scenario is the character of a run. Each takes a random few of the kinds of
// client, change and fault: all at once, they would hide one another.
type scenario struct {
	length time.Duration // of the storm
	global config.Global // between faults and edits
	// The shortest timeouts that the run has. An edit may double any of them, and of global's.
	idle, halfClose, relearn time.Duration

	link      rig.Link // between faults
	plane     model.Options
	forgetful bool
	manyBins  bool
	// transit is the most that a packet spends between two stages of the pipeline.
	transit time.Duration
	// aim is the chance that a write of a bin brings a client to it.
	aim float64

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
		length: d.Between(4*s, 16*s),
		global: config.Global{
			UpdateLimit:   rig.Pick(d, 50*ms, 500*ms),
			SYNACKTimeout: rig.Pick(d, 500*ms, 500*ms, 3*s),
			SYNWindow:     rig.Pick(d, 2*s, 5*s),
			CloseLinger:   rig.Pick(d, s, 2*s),
			MCTLimit:      rig.Pick(d, 0, 0, 0, 16),
			TunnelSource:  tunnelSource,
		},
		idle:      rig.Pick(d, 4*s, 6*s, 10*s),
		halfClose: rig.Pick(d, 2*s, 3*s),
		link: rig.Link{
			Poll:      rig.Pick(d, 10*ms, 30*ms, 50*ms, 50*ms),
			Trip:      d.Scale(50*time.Microsecond, 3*ms),
			WriteTime: rig.Pick(d, 0, 40*time.Microsecond, ms),
			LearnRate: rig.Pick(d, 0.0, 1000),
			Jitter:    rig.Pick(d, 0, ms, 10*ms),
			Straggle:  rig.Pick(d, 0, 0.2), // between the CPUs of one source
			Lag:       rig.Pick(d, ms, 20*ms),
		},
		plane: model.Options{
			Capacity: pipeline.Capacity{VIPs: 4, DIPs: rig.Pick(d, 16, ampleDIPs, ampleDIPs, ampleDIPs), Bins: 2048, Pins: amplePins, Exempts: 4},
			Sources:  rig.Pick(d, 1, 1, 1, 2, rig.MaxSources), FirstRelease: d.Chance(0.1),
		},
		forgetful: d.Chance(0.3),
		manyBins:  d.Chance(0.02),
		transit:   rig.Pick(d, 0, 0, ms),
		aim:       rig.Pick(d, 0, 0.05, 0.2),
		clientGap: d.Scale(100*ms, 800*ms),
		changeGap: d.Scale(400*ms, 4*s),
		faultGap:  d.Scale(s, 6*s),
		clients:   someOf(d, clientKinds, 0.3),
		changes:   someOf(d, changeKinds, 0.2),
	}
	c.relearn = rig.Pick(d, c.idle, c.idle, c.idle, c.idle/2)
	if c.manyBins {
		c.link.WriteTime, c.aim = min(c.link.WriteTime, 40*time.Microsecond), c.aim/20
	}
	if d.Chance(0.02) {
		// The default timers, and long enough for suspects to be tested while the pool changes.
		c.global.SYNACKTimeout, c.global.SYNWindow, c.global.CloseLinger, c.idle, c.halfClose, c.relearn = 3*s, 5*s, 5*s, 20*s, 6*s, 20*s
		c.length, c.clientGap, c.changeGap, c.faultGap = 80*s+4*c.length, 5*c.clientGap, 4*c.changeGap, 4*c.faultGap
	}
	if d.Chance(0.8) {
		c.faults = someOf(d, faultKinds, 0.15)
		c.plane.EventQueue = rig.Pick(d, 0, 0, 0, 32)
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
