// Package health probes servers and reports which of them answer. What becomes
// of a failed server's connections is for the balancer to decide.
package health

import (
	"cmp"
	"iter"
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/pkg/config"
)

// Probe is a question that is put to a server again and again. Checks with
// equal Probes share its answers.
type Probe struct {
	Kind     config.HealthCheck
	Addr     netip.AddrPort
	Path     string // for HTTP and HTTPS
	Interval time.Duration
	Timeout  time.Duration
}

// Check is a Probe, and how many equal answers in a row change the verdict.
type Check struct {
	Probe
	Rise, Fall int
	// Spare marks a server that takes no new connections, whatever its health.
	Spare bool
}

// Checks yields the checks that a configuration asks for, by VIP and DIP name.
func Checks(c config.Config) iter.Seq2[core.Member, Check] {
	return func(yield func(core.Member, Check) bool) {
		for name, vip := range c.VIPs {
			pool := c.Pools[vip.Pool]
			if pool.HealthCheck == config.HealthNone {
				continue
			}
			probe := Probe{Kind: pool.HealthCheck, Interval: pool.HealthInterval, Timeout: pool.HealthTimeout}
			if probe.Kind != config.HealthTCP {
				probe.Path = cmp.Or(pool.HealthPath, "/")
			}
			for _, dip := range pool.DIPs {
				probe.Addr = netip.AddrPortFrom(dip.Address, cmp.Or(pool.HealthPort, dip.Port, vip.Port))
				spare := dip.AdminStatus != config.AdminUp || dip.Weight == 0
				if !yield(core.Member{Of: name, Name: dip.Name}, Check{probe, pool.HealthRise, pool.HealthFall, spare}) {
					return
				}
			}
		}
	}
}

// judge turns one server's answers into a verdict.
type judge struct {
	check   Check
	round   uint64 // the last Set that asked for it
	known   bool
	verdict core.Health
	against int // answers in a row that differ from the verdict

	// told is what the caller last got, if anything, and age counts the answers since the verdict turned.
	told *core.Health
	age  int
}

// hear takes an answer, and reports whether the verdict changed.
//
// An unknown server is up at its first good answer, but fails only after Fall
// bad ones: every server is unknown after a restart, and one lost probe must
// not cut its connections then.
func (j *judge) hear(answer core.Health) bool {
	j.age++
	if j.known && answer.Failed == j.verdict.Failed {
		changed := answer != j.verdict
		j.verdict, j.against = answer, 0
		return changed
	}
	j.against++
	if answer.Failed && j.against < j.check.Fall || !answer.Failed && j.known && j.against < j.check.Rise {
		return false
	}
	j.known, j.verdict, j.against, j.age = true, answer, 0, 0
	return true
}
