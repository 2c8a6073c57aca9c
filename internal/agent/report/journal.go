package report

import (
	"slices"
	"strings"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/sonic/statedb"
)

// lossInterval spaces out the lines about counts that go on rising.
const lossInterval = 10 * time.Second

// Journal logs how each report differs from the last. It is for one goroutine.
type Journal struct {
	Log logrus.FieldLogger

	agent    statedb.Agent
	lacking  string // the target's unavailable features
	vips     map[string]loggedVIP
	dips     []statedb.DIP
	totals   core.Totals
	totalsAt time.Time
}

// loggedVIP is what the log has last said of a VIP.
type loggedVIP struct {
	status     string
	finished   int // the serial of the last update that was logged
	diverted   int // the serial of the last update whose diverting was logged
	incomplete bool
}

// Note takes the next report, and the view that it was built from.
func (j *Journal) Note(r *statedb.Report, v *View) {
	if a := r.Agent; a.Status != j.agent.Status || a.Reason != j.agent.Reason {
		j.agent = a
		j.status("the agent", a.Status, a.Reason)
	}
	if !v.Settled() || !v.Connected {
		return
	}
	j.noteFeatures(r, v)
	j.noteVIPs(r)
	j.noteDIPs(r)
	j.noteLosses(v)
}

func (j *Journal) status(subject, status, reason string) {
	text := strings.TrimSuffix(subject+": "+status+": "+reason, ": ")
	switch status {
	case statedb.Failed:
		j.Log.Error(text)
	case statedb.Waiting, string(core.DIPFailed):
		j.Log.Warn(text)
	case string(core.VIPUpdating):
		j.Log.Debug(text)
	default:
		j.Log.Info(text)
	}
}

// Lacking says what it means that a target lacks a feature.
func Lacking(feature string) string {
	switch feature {
	case "divert":
		return "the target cannot divert, so a change waits for incomplete bins to be relearned"
	case "lease":
		return "the target has no lease, so a SYN on a held bin or a pin waits while no agent runs"
	}
	return "the target lacks the feature " + feature
}

func (j *Journal) noteFeatures(r *statedb.Report, v *View) {
	if r.Agent.Unavailable == j.lacking {
		return
	}
	if j.lacking = r.Agent.Unavailable; j.lacking == "" {
		j.Log.Info("the target has every feature now")
	}
	for _, feature := range v.Status.Unavailable {
		j.Log.Warn(Lacking(feature))
	}
}

func (j *Journal) noteVIPs(r *statedb.Report) {
	notes := make(map[string]loggedVIP, len(r.VIPs))
	for i, vip := range r.VIPs {
		note, u, sct := j.vips[vip.Name], r.Updates[i], r.SCTs[i]
		delete(j.vips, vip.Name)
		switch {
		case u.BinsLeft > 0:
		case u.BinsDiverted > 0 && u.Serial != note.diverted:
			note.diverted = u.Serial
			j.Log.Infof("VIP %s: diverted %d incomplete bins; new connections follow the change, and the bins move once they are relearned", vip.Name, u.BinsDiverted)
		case u.BinsDiverted == 0 && u.Serial != note.finished:
			note.finished = u.Serial
			j.Log.Infof("VIP %s: moved %d bins and pinned %d connections in %d ms", vip.Name, u.BinsMoved, u.Pinned, u.Duration)
		}
		if vip.Status != note.status {
			j.status("VIP "+vip.Name, vip.Status, vip.Reason)
		}
		if sct.IncompleteBins > 0 && !note.incomplete {
			j.Log.Warnf("VIP %s: %d bins may carry unknown connections, and are being relearned; a drain of their servers ends only after that", vip.Name, sct.IncompleteBins)
		} else if sct.IncompleteBins == 0 && note.incomplete {
			j.Log.Infof("VIP %s: every bin is complete again", vip.Name)
		}
		note.status, note.incomplete = vip.Status, sct.IncompleteBins > 0
		notes[vip.Name] = note
	}
	for name := range j.vips {
		j.Log.Infof("VIP %s: removed", name)
	}
	j.vips = notes
}

func (j *Journal) noteDIPs(r *statedb.Report) {
	before := j.dips
	j.dips = r.DIPs
	if slices.EqualFunc(before, r.DIPs, func(a, b statedb.DIP) bool { return a.Status == b.Status && a.Name == b.Name && a.VIP == b.VIP }) {
		return
	}
	statuses := make(map[core.Member]string, len(before))
	for _, d := range before {
		statuses[core.Member{Of: d.VIP, Name: d.Name}] = d.Status
	}
	for _, d := range r.DIPs {
		// A start lists only the servers that are out of the ordinary.
		if statuses[core.Member{Of: d.VIP, Name: d.Name}] != d.Status && (before != nil || d.Status != string(core.DIPActive)) {
			j.status("server "+d.Name+" of VIP "+d.VIP, d.Status, d.Reason)
		}
	}
}

func (j *Journal) noteLosses(v *View) {
	if v.At.Sub(j.totalsAt) < lossInterval {
		return
	}
	now, was := v.Status.Totals, j.totals
	j.totals = now
	warn := func(n uint64, format string, args ...any) {
		if n > 0 {
			j.Log.Warnf(format, append([]any{n}, args...)...)
			j.totalsAt = v.At
		}
	}
	warn(now.WriteErrors-was.WriteErrors, "the target refused %d writes, which are tried again; the last: %s", v.Status.WriteError)
	warn(now.LostEvents-was.LostEvents, "%d of the target's events were lost")
	warn(now.Refused-was.Refused, "%d connections were not tracked, because the connection table is full; raise max_connections")
	warn(now.DroppedSYNs-was.DroppedSYNs, "%d held SYNs were dropped, because too many were waiting")
	warn(now.Lapses-was.Lapses, "the agent's lease lapsed %d times: it was away for over a second, and the switch let SYNs follow the tables as they stood")
	warn(now.Cut-was.Cut, "%d connections were cut by a failed server, a drain's deadline or --force")
}
