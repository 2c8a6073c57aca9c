package lab

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

// Load describes what the client does to one VIP.
type Load struct {
	To netip.AddrPort
	// Long connections stay open, and check their server once an Interval (by default a second).
	Long     int
	Interval time.Duration
	// Silent connections check their server when they open and at Stop, and send nothing between.
	Silent int
	// Rate is how many short connections open each second. They check their server
	// and close, after a random time of up to Lifetime.
	Rate     int
	Lifetime time.Duration
	// DialTimeout is how long a short connection goes on sending its SYN, if not Patience.
	DialTimeout time.Duration
}

// Report is what has become of a Load's connections.
type Report struct {
	Elapsed time.Duration // since the long and silent connections were all open
	Short   int           // short connections that were begun
	// Broken connections were reset, left unanswered or answered by another
	// server. Refused ones never completed their handshake.
	Broken, Refused int
	// SYNsResent is the client kernel's count, over all of its connections.
	SYNsResent int
	// Open counts the long and silent connections that live, by server.
	Open map[string]int
	// Errors are the first few causes of Broken and Refused.
	Errors []string
}

// Rate returns the short connections begun in a second, on average.
func (r Report) Rate() float64 { return float64(r.Short) / r.Elapsed.Seconds() }

// Flawless reports that nothing broke, was refused or had its SYN sent twice.
func (r Report) Flawless() bool { return r.Broken+r.Refused+r.SYNsResent == 0 }

func (r Report) String() string {
	summary := fmt.Sprintf("%d broken, %d refused, %d SYNs sent twice; %d short connections in %.1f s (%.0f a second)",
		r.Broken, r.Refused, r.SYNsResent, r.Short, r.Elapsed.Seconds(), r.Rate())
	return strings.Join(append([]string{summary}, r.Errors...), "\n\t")
}

const (
	beat        = 5 * time.Millisecond // work is begun in bursts this far apart, to spare wake-ups
	maxBurst    = 64                   // short connections in one beat, when catching up
	maxInFlight = 4000                 // short connections; past it the rate falls, and the Report shows that
	maxErrors   = 5
	synsResent  = "TcpExtTCPSynRetrans"
)

// Traffic is a Load being run.
type Traffic struct {
	load     Load
	client   *Host
	ctx      context.Context
	began    time.Time
	baseline int // of synsResent
	stopping chan struct{}
	stop     func() Report
	running  sync.WaitGroup

	mu     sync.Mutex
	report Report
}

// Start opens the load's long and silent connections, and returns with the rest
// under way. Cancelling ctx abandons them all. Stop must be called either way.
func (l *Lab) Start(ctx context.Context, load Load) (*Traffic, error) {
	load.Interval = cmp.Or(load.Interval, time.Second)
	counters, err := l.Client.Counters()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	t := &Traffic{load: load, client: l.Client, ctx: ctx, baseline: counters[synsResent], stopping: make(chan struct{})}
	t.report.Open = map[string]int{}

	lasting := make([]*Conn, load.Long+load.Silent)
	err = inParallel(len(lasting), func(i int) (err error) {
		if lasting[i], err = l.Client.Connect(ctx, load.To); err == nil {
			context.AfterFunc(ctx, lasting[i].Abort)
			t.note(func(r *Report) { r.Open[lasting[i].Server]++ })
		}
		return err
	})
	if err != nil {
		cancel()
		return nil, fmt.Errorf("open the long connections: %w", err)
	}

	t.began = time.Now()
	t.running.Go(t.pace)
	for i := range load.Long {
		t.running.Go(func() { t.keepBusy(&lasting[i], i) })
	}
	t.stop = sync.OnceValue(func() Report {
		defer cancel()
		t.note(func(r *Report) { r.Elapsed = time.Since(t.began) })
		close(t.stopping)
		t.running.Wait()
		_ = inParallel(len(lasting), func(i int) error { // failures go in the report
			if c := lasting[i]; c != nil {
				t.lose(c, c.Finish())
			}
			return nil
		})
		return t.Report()
	})
	return t, nil
}

// inParallel calls f for each number below n, some at a time, until one fails.
func inParallel(n int, f func(int) error) error {
	group, failed := errgroup.WithContext(context.Background())
	group.SetLimit(maxBurst)
	for i := 0; i < n && failed.Err() == nil; i++ {
		group.Go(func() error { return f(i) })
	}
	return group.Wait()
}

// Stop waits for the short connections, checks and closes the others, and
// returns the final report. It may be called again.
func (t *Traffic) Stop() Report { return t.stop() }

// Report returns the counts so far.
func (t *Traffic) Report() (report Report) {
	t.note(func(r *Report) {
		report = *r
		report.Open, report.Errors = maps.Clone(r.Open), slices.Clone(r.Errors)
	})
	report.Elapsed = cmp.Or(report.Elapsed, time.Since(t.began))
	counters, err := t.client.Counters()
	if report.SYNsResent = counters[synsResent] - t.baseline; err != nil {
		report.SYNsResent = 1 // what cannot be counted must not pass for flawless
		report.Errors = append(report.Errors, "count the SYNs sent twice: "+err.Error())
	}
	return report
}

// keepBusy checks the ith long connection at its own moment of each interval, and forgets it if it breaks.
func (t *Traffic) keepBusy(conn **Conn, i int) {
	next := t.began.Add((t.load.Interval * time.Duration(i) / time.Duration(t.load.Long)).Truncate(beat))
	for ; t.sleep(time.Until(next)); next = next.Add(t.load.Interval) {
		if err := (*conn).Check(); err != nil {
			t.lose(*conn, err)
			*conn = nil
			return
		}
	}
}

// pace begins short connections on time, whatever becomes of the earlier ones.
func (t *Traffic) pace() {
	if t.load.Rate == 0 {
		return
	}
	inFlight := make(chan struct{}, maxInFlight)
	for begun := 0; t.sleep(beat - time.Since(t.began)%beat); {
		due := int(time.Since(t.began).Seconds() * float64(t.load.Rate))
		burst := min(due-begun, maxBurst, cap(inFlight)-len(inFlight))
		begun += burst
		t.note(func(r *Report) { r.Short = begun })
		for range burst {
			inFlight <- struct{}{}
			t.running.Go(func() {
				t.short()
				<-inFlight
			})
		}
	}
}

func (t *Traffic) short() {
	c, err := t.client.Handshake(t.ctx, net.Dialer{Timeout: t.load.DialTimeout}, t.load.To)
	if err != nil {
		t.fail(err, func(r *Report) { r.Refused++ })
		return
	}
	defer context.AfterFunc(t.ctx, c.Abort)()
	if t.load.Lifetime > 0 {
		t.sleep(rand.N(t.load.Lifetime).Truncate(beat) + beat - time.Since(t.began)%beat)
	}
	if err := c.Finish(); err != nil {
		t.fail(fmt.Errorf("short connection from %v: %w", c.Client(), err), func(r *Report) { r.Broken++ })
	}
}

// lose counts a long or silent connection as broken, if err says so.
func (t *Traffic) lose(c *Conn, err error) {
	if err == nil {
		return
	}
	c.Abort()
	t.fail(fmt.Errorf("long connection from %v to %s: %w", c.Client(), c.Server, err), func(r *Report) {
		r.Broken++
		r.Open[c.Server]--
	})
}

func (t *Traffic) fail(err error, count func(*Report)) {
	if t.ctx.Err() != nil {
		return // abandoned, not broken
	}
	t.note(func(r *Report) {
		count(r)
		if len(r.Errors) < maxErrors {
			r.Errors = append(r.Errors, time.Now().Format("15:04:05.000 ")+err.Error())
		}
	})
}

func (t *Traffic) note(f func(*Report)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f(&t.report)
}

// sleep reports whether the traffic is to go on after d.
func (t *Traffic) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-t.stopping:
	case <-t.ctx.Done():
	}
	return false
}
