package experiment

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/internal/dev/sim/rig"
	"github.com/prism-lb/prism/pkg/config"
)

// The paper's case: a million SYNs a second to one VIP, its window Δ, and 48 bits.
const (
	paperRate   = 1e6
	paperWindow = 5 * time.Second
	paperSpace  = 1 << 48
	// linuxPorts is the size of the default net.ipv4.ip_local_port_range.
	linuxPorts = 28232
)

// Collisions checks the paper's time between two SYNs that share a signature, and
// what becomes of such connections.
type Collisions struct {
	Seed    uint64
	Minutes int // of traffic
}

// CollisionsResult gives the seconds between collisions by each reckoning, and the
// paper's table worked out from them.
type CollisionsResult struct {
	Paper          float64 `json:"paper_s"`
	FixedWindows   float64 `json:"fixed_windows_s"`
	SlidingWindow  float64 `json:"sliding_window_s"`
	Measured       float64 `json:"measured_s"`
	Collisions     int     `json:"collisions"`
	IPv4Collisions int     `json:"ipv4_collisions"`
	IPv6LinuxPorts float64 `json:"ipv6_linux_ports_s"`

	Losses []CollisionLoss `json:"hours_between_losses"`
	Fates  []CollisionFate `json:"fates"`
}

// CollisionLoss is a cell of the paper's table, in hours.
type CollisionLoss struct {
	DIPs       int     `json:"dips"`
	Migrations int     `json:"migrations"`
	Paper      float64 `json:"paper"`
	Corrected  float64 `json:"corrected"`
	IPv6       float64 `json:"ipv6_linux_ports"`
}

// CollisionFate is what the core does with two connections that share a signature,
// when their bin moves and the first then closes.
type CollisionFate struct {
	Apart   float64 `json:"syns_apart_s"`
	Silence float64 `json:"silence_s"`
	Broken  bool    `json:"broken"`
}

// Run runs the experiment.
func (o Collisions) Run(ctx context.Context, progress *bench.Run) (Report, error) {
	window := paperWindow.Seconds()
	syns := paperRate * window
	chance := -math.Expm1(-syns * syns / (2 * paperSpace))
	r := CollisionsResult{Paper: 1 / chance, FixedWindows: window / chance, SlidingWindow: paperSpace / (paperRate * paperRate * window)}
	r.IPv6LinuxPorts = r.SlidingWindow * linuxPorts / (1 << 16)

	// The same birthday problem on one port has 32 bits, and 1/256 of the rate.
	length := time.Duration(o.Minutes) * time.Minute
	pairs, err := o.collide(ctx, progress, length, true)
	if err != nil {
		return Report{}, err
	}
	if len(pairs) == 0 {
		return Report{}, fmt.Errorf("no two signatures met in %v; give more minutes", length)
	}
	r.Collisions, r.Measured = len(pairs), length.Seconds()/float64(len(pairs))
	ipv4, err := o.collide(ctx, progress, length, false)
	if err != nil {
		return Report{}, err
	}
	r.IPv4Collisions = len(ipv4)

	for _, dips := range []int{10_000, 50_000, 100_000} {
		for _, migrations := range []int{10, 30, 60} {
			hours := 1 / (1 - math.Pow(1-1/float64(dips), float64(migrations))) / 3600
			r.Losses = append(r.Losses, CollisionLoss{dips, migrations, math.Round(r.Paper) * hours, r.SlidingWindow * hours, r.IPv6LinuxPorts * hours})
		}
	}
	for _, apart := range []time.Duration{time.Second, 2 * paperWindow} {
		for _, silence := range []time.Duration{time.Second, time.Minute} {
			broken, err := o.share(pairs[0], apart, silence)
			if err != nil {
				return Report{}, err
			}
			r.Fates = append(r.Fates, CollisionFate{apart.Seconds(), silence.Seconds(), broken})
		}
	}
	return r.report(), nil
}

func (r CollisionsResult) report() Report {
	times := Table{Title: "Time between collisions, at a million SYNs a second to one VIP", Header: []string{"Reckoning", "Seconds"}}
	times.addRow("%s", "the paper: 1/p, which is in windows", "%.1f", r.Paper)
	times.addRow("%s", "so many windows of 5 s", "%.1f", r.FixedWindows)
	times.addRow("%s", "any two SYNs within 5 s", "%.1f", r.SlidingWindow)
	times.addRow("Prism, IPv6, measured over %d collisions", r.Collisions, "%.1f", r.Measured)
	times.addRow("%s", "Prism, IPv6, with Linux's ports only", "%.1f", r.IPv6LinuxPorts)
	times.addRow("Prism, IPv4, measured: %d collisions", r.IPv4Collisions, "%s", "-")

	losses := Table{Title: "Hours between lost connections", Header: []string{"DIPs", "Migrations", "Paper", "Corrected", "IPv6, Linux's ports"}}
	for _, l := range r.Losses {
		losses.addRow("%d", l.DIPs, "%d", l.Migrations, "%.2f", l.Paper, "%.2f", l.Corrected, "%.2f", l.IPv6)
	}
	fates := Table{Title: "Two connections share a signature, their bin moves, and the first closes", Header: []string{"SYNs apart", "Second's packets every", "Second broken"}}
	for _, f := range r.Fates {
		fates.addRow("%g s", f.Apart, "%g s", f.Silence, "%v", f.Broken)
	}
	plot := Plot{title: "Time between collisions of 48-bit signatures", y: "seconds", bars: true,
		labels: []string{"the paper", "23 windows of 5 s", "sliding window", "measured"}}
	plot.add("a million SYNs a second", []float64{r.Paper, r.FixedWindows, r.SlidingWindow, r.Measured})
	return Report{r, []Table{times, losses, fates}, plot}
}

// collide returns the pairs of different random clients, all on one port, whose
// SYNs come within the window and have the same signature.
func (o Collisions) collide(ctx context.Context, progress *bench.Run, length time.Duration, ipv6 bool) (pairs [][2]netip.AddrPort, err error) {
	type syn struct {
		at     time.Duration
		client netip.AddrPort
	}
	progress.Stage(int(length/paperWindow), "signatures of IPv%s clients", map[bool]string{false: "4", true: "6"}[ipv6])
	dice := rig.NewDice(o.Seed)
	// Any SYN within the window is in this period or the one before.
	recent, older := map[pipeline.Signature]syn{}, map[pipeline.Signature]syn{}
	for now, period := time.Duration(0), 1; now < length && ctx.Err() == nil; period++ {
		for ; now < time.Duration(period)*paperWindow; now += dice.Gap(paperRate / 256) {
			b := [16]byte{0x20, 0x01, 0x0d, 0xb8}
			binary.BigEndian.PutUint64(b[8:], dice.Uint64())
			addr := netip.AddrFrom16(b)
			if !ipv6 {
				addr = netip.AddrFrom4([4]byte(b[8:]))
			}
			s := syn{now, netip.AddrPortFrom(addr, 40000)}
			sig := pipeline.Sign(1, s.client)
			other, ok := recent[sig]
			if !ok {
				other, ok = older[sig]
			}
			if ok && now-other.at < paperWindow && other.client != s.client {
				pairs = append(pairs, [2]netip.AddrPort{other.client, s.client})
			}
			recent[sig] = s
		}
		clear(older)
		recent, older = older, recent
		progress.Reached(period)
	}
	return pairs, ctx.Err()
}

// share plays a pair of colliding clients through the core.
func (o Collisions) share(pair [2]netip.AddrPort, apart, silence time.Duration) (broken bool, err error) {
	t, err := newTestbed(setup{seed: o.Seed, vips: 1, dips: 2, ipv6: true, link: paperLink})
	if err != nil {
		return false, err
	}
	defer t.Close()
	var server netip.AddrPort
	for _, client := range pair {
		server = t.Send(model.Segment{From: client, To: t.vips[0], Flags: model.SYN}).Server
		t.Send(model.Segment{From: server, To: client, Flags: model.SYN | model.ACK})
		t.Run(apart)
	}
	t.replace(0, func(d config.DIP) bool { return d.Address == server.Addr() })
	t.Run(time.Second)
	t.Send(model.Segment{From: pair[0], To: t.vips[0], Flags: model.FIN | model.ACK})
	t.Send(model.Segment{From: server, To: pair[0], Flags: model.FIN | model.ACK})
	for range 2 * time.Minute / silence {
		t.Run(silence)
		broken = broken || t.Send(model.Segment{From: pair[1], To: t.vips[0], Flags: model.ACK}).Server != server
	}
	return broken, nil
}
