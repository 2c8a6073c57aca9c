package core

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/core/sct"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/pkg/config"
)

// These tests put the core in one named situation each. The simulator covers
// their combinations.

const (
	idle   = 20 * time.Second
	linger = 2 * time.Second
	// relearnWait is enough for an incomplete bin to become complete.
	relearnWait = idle + listenMargin + 3*time.Second
)

// rig is a balancer on the model, in virtual time, with the one VIP "web".
type rig struct {
	*testing.T
	b       *Balancer
	table   *sct.Table
	plane   *model.Plane
	options Options
	target  model.Options
	now     time.Duration
	saved   []byte // the latest checkpoint

	// What configure sends.
	global  config.Global
	vip     config.VIP
	pool    config.Pool
	desired Desired
	deleted bool

	withhold func(pipeline.Event) bool // keeps an event back, in withheld
	withheld []pipeline.Event
	refuse   func(pipeline.Update) error
	afterJob func(*Job)
	released map[netip.AddrPort]netip.AddrPort // where each held SYN went
	clients  int
}

// flow is a connection, and the server that its SYN reached.
type flow struct{ client, server netip.AddrPort }

func newRig(t *testing.T, servers int, adjust ...func(*rig)) *rig {
	r := &rig{T: t, table: sct.NewMemory(), released: map[netip.AddrPort]netip.AddrPort{}}
	r.global = config.Global{UpdateLimit: time.Second / 2, SYNACKTimeout: 3 * time.Second, SYNWindow: 5 * time.Second, CloseLinger: linger}
	r.vip = config.VIP{
		Name: "web", Address: netip.MustParseAddr("10.200.0.1"), Port: 80, Pool: "web", Mode: config.ModeNAT, Bins: 20,
		BinSelection: config.SelectAuto, IdleTimeout: idle, ReturnPath: config.ReturnSwitch, HalfCloseTimeout: idle / 4,
	}
	for _, f := range adjust {
		f(r)
	}
	for range servers {
		r.addServer()
	}
	r.plane = r.newPlane()
	r.start()
	r.run(2 * time.Second)
	t.Cleanup(func() { _ = r.table.Close() })
	return r
}

func bins1(r *rig) { r.vip.Bins = 1 }

func without(s Safeguard) func(*rig) { return func(r *rig) { r.options.Without = s } }

func firstRelease(r *rig) { r.target.FirstRelease = true }

// defaultTimeouts are those of a VIP that sets none.
func defaultTimeouts(r *rig) {
	r.vip.IdleTimeout, r.vip.HalfCloseTimeout, r.global.CloseLinger = 900*time.Second, 120*time.Second, 5*time.Second
}

func viaNextHop(r *rig) {
	r.vip.Mode, r.desired.Routes = config.ModeNextHop, map[netip.Addr]Route{}
	for i := range byte(101) {
		r.desired.Routes[netip.AddrFrom4([4]byte{10, 0, i, 2})] = Route{Hop: pipeline.Hop{Port: 4, SrcMAC: [6]byte{2}, DstMAC: [6]byte{2, 5: i}}}
	}
}

// loseState restarts the balancer without its table and checkpoint.
func (r *rig) loseState() {
	r.must(r.table.Close())
	r.table, r.saved = sct.NewMemory(), nil
	r.start()
}

func (r *rig) newPlane() *model.Plane {
	r.target.OnRelease = func(o model.Output) {
		if o.Verdict != model.Held {
			r.released[o.Segment.From] = o.Server
		}
	}
	return model.New(r.target)
}

// start makes a balancer from what a killed one would have left.
func (r *rig) start() {
	var saved *Checkpoint
	if r.saved != nil {
		r.must(json.Unmarshal(r.saved, &saved))
	}
	r.b = New(r.table, saved, r.options)
	r.configure()
	r.connect()
}

func (r *rig) connect() {
	s, err := r.plane.Snapshot()
	r.must(err)
	r.b.Adopt(r.now, s)
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) addServer() {
	n := len(r.pool.DIPs) + 1
	addr := fmt.Sprintf("10.0.%d.2", n)
	if r.vip.Address.Is6() {
		addr = fmt.Sprintf("fd00:%d::2", n)
	}
	r.pool.DIPs = append(r.pool.DIPs, config.DIP{Name: fmt.Sprint("s", n), Address: netip.MustParseAddr(addr), Weight: 1, AdminStatus: config.AdminUp})
}

func (r *rig) config() config.Config {
	pool := r.pool
	pool.DIPs = slices.Clone(pool.DIPs)
	c := config.Config{Global: r.global, VIPs: map[string]config.VIP{}, Pools: map[string]config.Pool{"web": pool}}
	if !r.deleted {
		c.VIPs[r.vip.Name] = r.vip
	}
	return c
}

func (r *rig) configure() {
	r.desired.Config = r.config()
	r.b.Configure(r.now, r.desired)
}

// change applies a change of configuration and gives it a second.
func (r *rig) change(f func()) {
	r.Helper()
	f()
	r.configure()
	r.run(time.Second)
}

// replaceFirst drains s1 in favour of a new server.
func (r *rig) replaceFirst() {
	r.addServer()
	r.pool.DIPs[0].AdminStatus = config.AdminDrain
}

func (r *rig) run(d time.Duration) {
	r.Helper()
	for end := r.now + d; r.now < end; r.now += 25 * time.Millisecond {
		for r.step() {
		}
	}
	r.must(r.b.Check())
}

// step delivers what the plane has queued and runs one job, if there is one.
func (r *rig) step() bool {
	r.plane.Advance(r.now)
	var buf [256]pipeline.Event
	for n := r.plane.Events(buf[:]); n > 0; n = r.plane.Events(buf[:]) {
		r.b.Learn(r.now, slices.DeleteFunc(buf[:n], func(e pipeline.Event) bool {
			hold := r.withhold != nil && r.withhold(e)
			if hold {
				r.withheld = append(r.withheld, e)
			}
			return hold
		}))
		r.plane.Free(n)
	}
	for _, p := range r.plane.Punts() {
		r.b.Punt(r.now, p)
	}
	job := r.b.Step(r.now)
	if c, changed := r.b.Checkpoint(); changed {
		var err error
		r.saved, err = json.Marshal(c)
		r.must(err)
	}
	if job == nil {
		return false
	}
	r.b.Done(r.now, r.do(job))
	if r.afterJob != nil {
		r.afterJob(job)
	}
	return true
}

func (r *rig) do(job *Job) (result Result) {
	for _, p := range job.Release {
		r.must(r.plane.Release(p))
	}
	result.Writes = make([]error, len(job.Writes))
	for i, u := range job.Writes {
		if r.refuse != nil {
			result.Writes[i] = r.refuse(u)
		}
		if result.Writes[i] != nil {
			continue
		}
		if errs := r.plane.Write([]pipeline.Update{u}); errs != nil {
			if result.Writes[i] = errs[0]; !errors.Is(errs[0], pipeline.ErrLapsed) {
				r.Fatalf("%+v: %v", u, errs[0])
			}
		}
	}
	var err error
	result.Counts, err = r.plane.BinCounts(job.Counts)
	r.must(err)
	result.Hits, err = r.plane.PinHits(job.Hits)
	r.must(err)
	return result
}

func (r *rig) newClient() netip.AddrPort {
	r.clients++
	if r.vip.Address.Is6() {
		return netip.AddrPortFrom(netip.MustParseAddr("fd01::7"), uint16(1024+r.clients))
	}
	return netip.AddrPortFrom(netip.MustParseAddr("192.0.2.7"), uint16(1024+r.clients))
}

func (r *rig) address() netip.AddrPort { return netip.AddrPortFrom(r.vip.Address, r.vip.Port) }

// send passes a client's packet, and returns the server that it reaches.
func (r *rig) send(client netip.AddrPort, flags model.Flags) netip.AddrPort {
	return r.plane.Send(r.now, model.Segment{From: client, To: r.address(), Flags: flags}).Server
}

func (r *rig) reply(f flow, flags model.Flags) {
	if r.vip.Mode != config.ModeNAT {
		f.server = r.address()
	}
	if r.vip.ReturnPath == config.ReturnSwitch {
		r.plane.Send(r.now, model.Segment{From: f.server, To: f.client, Flags: flags | model.ACK})
	}
}

// openFrom makes a handshake, waiting for the SYN if it is held.
func (r *rig) openFrom(client netip.AddrPort) flow {
	delete(r.released, client)
	f := flow{client, r.send(client, model.SYN)}
	if !f.server.IsValid() {
		r.run(100 * time.Millisecond)
		f.server = r.released[client]
	}
	if f.server.IsValid() {
		r.reply(f, model.SYN)
		r.send(client, model.ACK)
	}
	return f
}

func (r *rig) open(n int) (flows []flow) {
	for range n {
		flows = append(flows, r.openFrom(r.newClient()))
	}
	return flows
}

func (r *rig) close(flows ...flow) {
	for _, f := range flows {
		r.send(f.client, model.FIN|model.ACK)
		r.reply(f, model.FIN)
		r.send(f.client, model.ACK)
	}
}

// broken sends a packet on each connection, and counts those that go astray.
func (r *rig) broken(flows ...flow) (n int) {
	for _, f := range flows {
		if r.send(f.client, model.ACK) != f.server {
			n++
		}
	}
	return n
}

func (r *rig) wantAlive(flows ...flow) {
	r.Helper()
	if n := r.broken(flows...); n > 0 {
		r.Fatalf("%d of %d connections changed server", n, len(flows))
	}
}

// keepBusy lets time pass while the connections send a packet every interval.
func (r *rig) keepBusy(d, interval time.Duration, flows ...flow) {
	r.Helper()
	for end := r.now + d; r.now < end; {
		r.run(interval)
		r.wantAlive(flows...)
	}
}

func (r *rig) status() Status { return r.b.Status(r.now) }
func (r *rig) web() VIPStatus { return r.status().VIPs[0] }

func (r *rig) shares() (bins []int) {
	for _, d := range r.web().DIPs {
		bins = append(bins, d.Bins)
	}
	return bins
}

func (r *rig) want(what string, got, want any) {
	r.Helper()
	if !reflect.DeepEqual(got, want) {
		r.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func (r *rig) wantState(state VIPState, reason string) {
	r.Helper()
	if v := r.web(); v.State != state || !strings.Contains(v.Reason, reason) || reason == "" && v.Reason != "" {
		r.Fatalf("the VIP is %s (%q), want %s (%q)", v.State, v.Reason, state, reason)
	}
}

// wantOn checks that all the connections reached one server, by its number.
func (r *rig) wantOn(server int, flows ...flow) {
	r.Helper()
	for _, f := range flows {
		r.want("a connection's server", f.server.Addr(), r.pool.DIPs[server-1].Address)
	}
}

func (r *rig) wantDrain(state DIPState, reason string) {
	r.Helper()
	if d := r.web().DIPs[0]; d.State != state || !strings.Contains(d.Reason, reason) {
		r.Fatalf("s1 is %s (%q), want %s (%q)", d.State, d.Reason, state, reason)
	}
}

func (r *rig) relearningBins() (n int) {
	for _, b := range r.b.Bins(r.now, "web") {
		n += oneIf(b.Relearning)
	}
	return n
}

func (r *rig) wantEmpty() {
	r.Helper()
	s := r.status()
	r.want("entries, pins and tests", []int{s.Entries, s.Pins, s.Tests}, []int{0, 0, 0})
}
