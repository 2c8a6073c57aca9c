package sim

import (
	"net/netip"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/sim/rig"
)

// maxAimed keeps a run with many writes small.
const maxAimed = 20

// aiming draws clients and faults to the core's jobs. The races worth finding last
// for a round trip, and chance alone would seldom put anything in one.
type aiming struct {
	aimedFault func()
	aimed      int // clients
	// ambushes are clients that will reuse their ports as their pins go.
	ambushes map[pipeline.Signature]*thread
}

func (w *world) takeAim(job *core.Job) {
	if w.aim == 0 && w.aimedFault == nil && len(w.ambushes) == 0 {
		return
	}
	length := 3*w.Trip + w.Jitter
	for _, u := range job.Writes {
		switch e := u.Entry.(type) {
		case pipeline.Bin:
			if w.storming && w.aimed < maxAimed && w.Dice.Chance(w.aim) {
				w.aimed++
				w.After(w.Dice.Between(0, length), func() { w.aimClient(e.ID) })
			}
		case pipeline.Pin:
			if t := w.ambushes[e.Sig]; t != nil && u.Op == pipeline.Delete {
				t.alarm(w.Dice.Between(0, w.Trip))
			}
		}
		if strike := w.aimedFault; strike != nil && u.Entry != (pipeline.Lease{}) && w.Dice.Chance(0.1) {
			w.aimedFault = nil
			w.After(w.Dice.Between(0, 2*length), strike)
		}
	}
}

func (w *world) aimClient(bin pipeline.BinID) {
	s := rig.Pick(w.Dice, w.services...)
	vip, ok := lookup(w, pipeline.VIP{Addr: rig.Pick(w.Dice, s.addresses...)})
	if !ok || uint32(bin-vip.BinBase) >= vip.BinCount {
		return
	}
	client := w.newHost(s)
	for pipeline.Sign(vip.ID, client).Bin(vip.BinBase, vip.BinCount) != bin {
		client = netip.AddrPortFrom(client.Addr(), client.Port()+1)
	}
	w.startClient(s, client, vip.Addr)
}
