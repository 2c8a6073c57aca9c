package load

import (
	"net/netip"
	"sync"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Switch is a data plane whose traffic is made up. The tables are those of
// another Plane, so that writing and reading them costs what it does there; the
// events, counts and punts are its own, and follow what was written.
type Switch struct {
	pipeline.Plane
	wake chan struct{}

	mu        sync.Mutex
	writeRate int
	busyUntil time.Time
	schedule  *Schedule
	vips      []pipeline.VIP
	bins      []bin
	owned     int // bins that have a server
	servers   map[pipeline.DIPID]*server
	pins      map[pipeline.Signature]pipeline.DIPID
	past      map[pipeline.BinID][]tenure
	holds     map[pipeline.BinID]time.Time
	held      map[uint64]*heldSYN       // by connection
	released  map[uint64]pipeline.DIPID // where the open connections went that were held
	punts     []pipeline.Punt
	queue     queue
	stats     Stats
	samples   Samples
}

type bin struct {
	pipeline.BinCount
	dip  pipeline.DIPID
	hold bool
	// disturbed is set once it has been held or has changed server. Only then
	// can a connection be pinned, late or broken.
	disturbed bool
}

// tenure says that a bin's connections from before a round went to dip.
type tenure struct {
	until uint64
	dip   pipeline.DIPID
}

type server struct {
	addr    netip.Addr
	bins    int
	changed time.Time
}

// Stats is what a Switch has seen.
type Stats struct {
	Opened, Closed uint64
	Broken         uint64 // connections that ended on another server than they began on
	Dropped        uint64 // events that the queue had no room for
	Acknowledged   uint64 // events
	Queued         int    // events not yet acknowledged
	Held           int    // SYNs not yet released
	Pinned         uint64 // pins written
}

// Samples are durations that a Switch has measured.
type Samples struct {
	Delays   []time.Duration // from each burst of events to its acknowledgement
	BinHolds []time.Duration // how long each bin was held
	SYNHolds []time.Duration // how long each SYN was held
}

// NewSwitch returns a switch that queues at most so many events.
func NewSwitch(tables pipeline.Plane, schedule *Schedule, events int) *Switch {
	return &Switch{
		Plane:    tables,
		wake:     make(chan struct{}, 1),
		schedule: schedule,
		servers:  make(map[pipeline.DIPID]*server),
		pins:     make(map[pipeline.Signature]pipeline.DIPID),
		past:     make(map[pipeline.BinID][]tenure),
		holds:    make(map[pipeline.BinID]time.Time),
		held:     make(map[uint64]*heldSYN),
		released: make(map[uint64]pipeline.DIPID),
		queue:    newQueue(events),
	}
}

// LimitWrites makes each write take as long as at so many a second; 0 is no limit.
func (s *Switch) LimitWrites(perSecond int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writeRate = perSecond
}

// Write implements pipeline.Plane.
func (s *Switch) Write(updates []pipeline.Update) []error {
	done := s.book(len(updates))
	errs := s.Plane.Write(updates)
	time.Sleep(time.Until(done))
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	for i, u := range updates {
		if errs == nil || errs[i] == nil {
			s.follow(u, now)
		}
	}
	return errs
}

// book returns when so many writes will be done. Concurrent calls take turns, and
// time in which the target was idle is lost.
func (s *Switch) book(writes int) time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	if now := time.Now(); s.busyUntil.Before(now) {
		s.busyUntil = now
	}
	if s.writeRate > 0 {
		s.busyUntil = s.busyUntil.Add(time.Duration(writes) * time.Second / time.Duration(s.writeRate))
	}
	return s.busyUntil
}

// follow notes a write. The benchmarks delete no VIP and no bin.
func (s *Switch) follow(u pipeline.Update, now time.Time) {
	switch e := u.Entry.(type) {
	case pipeline.VIP:
		if u.Op == pipeline.Insert {
			s.vips = append(s.vips, e)
		}
	case pipeline.DIP:
		if u.Op == pipeline.Delete {
			delete(s.servers, e.ID)
		} else {
			s.server(e.ID).addr = e.Addr.Addr()
		}
	case pipeline.Bin:
		s.followBin(e, now)
	case pipeline.Pin:
		if u.Op == pipeline.Delete || e.DIP == 0 {
			delete(s.pins, e.Sig)
		} else {
			s.pins[e.Sig] = e.DIP
			s.stats.Pinned++
		}
	}
}

func (s *Switch) server(id pipeline.DIPID) *server {
	if s.servers[id] == nil {
		s.servers[id] = new(server)
	}
	return s.servers[id]
}

func (s *Switch) followBin(e pipeline.Bin, now time.Time) {
	if missing := int(e.ID) + 1 - len(s.bins); missing > 0 {
		s.bins = append(s.bins, make([]bin, missing)...)
	}
	b := &s.bins[e.ID]
	switch {
	case e.Hold && !b.hold:
		s.holds[e.ID], b.disturbed = now, true
	case b.hold && !e.Hold:
		s.samples.BinHolds = append(s.samples.BinHolds, now.Sub(s.holds[e.ID]))
		delete(s.holds, e.ID)
	}
	if e.DIP != b.dip {
		if b.dip != 0 {
			s.past[e.ID], b.disturbed = append(s.past[e.ID], tenure{s.schedule.round, b.dip}), true
		}
		s.credit(b.dip, -1, now)
		s.credit(e.DIP, 1, now)
	}
	b.dip, b.hold = e.DIP, e.Hold
}

func (s *Switch) credit(dip pipeline.DIPID, bins int, now time.Time) {
	if dip != 0 {
		server := s.server(dip)
		server.bins, server.changed = server.bins+bins, now
		s.owned += bins
	}
}

// Serves reports whether all of a fleet's VIPs and bins are installed.
func (s *Switch) Serves(f Fleet) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.vips) == f.VIPs && s.owned == f.VIPs*f.Bins
}

// Watch returns a function that tells how many bins a server has, and when that last changed.
func (s *Switch) Watch(addr netip.Addr) func() (bins int, since time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	watched := new(server)
	for _, server := range s.servers {
		if server.addr == addr {
			watched = server
		}
	}
	return func() (int, time.Time) {
		s.mu.Lock()
		defer s.mu.Unlock()
		return watched.bins, watched.changed
	}
}

// Stats returns the counts so far.
func (s *Switch) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := s.stats
	stats.Queued, stats.Held, stats.Acknowledged = s.queue.len(), len(s.held), s.queue.freed
	return stats
}

// TakeSamples returns the samples since it was last called.
func (s *Switch) TakeSamples() Samples {
	s.mu.Lock()
	defer s.mu.Unlock()
	samples := s.samples
	s.samples = Samples{}
	return samples
}

// BinCounts implements pipeline.Plane.
func (s *Switch) BinCounts(bins []pipeline.BinID) ([]pipeline.BinCount, error) {
	counts, err := s.Plane.BinCounts(bins)
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range counts {
		if int(bins[i]) < len(s.bins) {
			counts[i] = s.bins[bins[i]].BinCount
		}
	}
	return counts, err
}

// PinHits implements pipeline.Plane. A connection sends packets all its life.
func (s *Switch) PinHits(sigs []pipeline.Signature) ([]uint64, error) {
	hits, err := s.Plane.PinHits(sigs)
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range hits {
		hits[i] = s.schedule.activity(number(sigs[i].Client()))
	}
	return hits, err
}
