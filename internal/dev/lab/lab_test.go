package lab

import (
	"maps"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dev/need"
)

func newLab(t *testing.T, o Options) *Lab {
	t.Helper()
	need.Root(t)
	l, err := New(o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(l.Close)
	return l
}

func TestClientReachesEachServer(t *testing.T) {
	for name, o := range map[string]Options{
		"plain":         {Servers: 2},
		"direct return": {Servers: 2, DirectReturn: true},
		"narrow hop":    {Servers: 2, NarrowHop: true},
		"second switch": {Servers: 2, Switches: 2},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t, o)
			last := l.Switches[len(l.Switches)-1]
			must(t, l.Use(last))
			for _, s := range l.Servers {
				must(t, s.AcceptVXLAN())
				for _, f := range families {
					c, err := l.Client.Connect(t.Context(), s.Service(f))
					must(t, err)
					if c.Server != s.Name {
						t.Errorf("%s answered for %s", c.Server, s.Name)
					}
					must(t, c.Download(1<<20))
					must(t, c.Finish())
				}
				if got := counter(t, s.Namespace, "IcmpInDestUnreachs") > 0; got != o.NarrowHop {
					t.Errorf("%s was told that its packets are too big: %v", s.Name, got)
				}
			}
			if got := counter(t, last.Namespace, "IpExtInOctets") > 2<<20; got == o.DirectReturn {
				t.Errorf("the downloads crossed the switch: %v", got)
			}
		})
	}
}

// The generator is only of use if it notices each kind of harm.
func TestTrafficCountsHarm(t *testing.T) {
	need.Program(t, "nft")
	l := newLab(t, Options{Servers: 2})
	vip := IPv4.VIP(1)
	ecmp, err := l.Switch.StartECMP(vip.Addr(), Equal(l.Servers), time.Second)
	must(t, err)
	run := func(load Load, harm func(), until func(Report) bool) (before, after Report) {
		load.To = vip
		traffic, err := l.Start(t.Context(), load)
		must(t, err)
		defer traffic.Stop()
		before = traffic.Report()
		harm()
		for deadline := time.Now().Add(Patience); !until(traffic.Report()); time.Sleep(10 * time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("never noticed: %v", traffic.Report())
			}
		}
		_, err = l.Switch.Run("nft", "flush ruleset")
		must(t, err)
		return before, traffic.Stop()
	}
	filter := func(verdict string) func() {
		return func() {
			_, err := l.Switch.Run("nft", "table ip t { chain c { type filter hook forward priority 0; tcp flags syn "+verdict+"; }; }")
			must(t, err)
		}
	}

	if _, r := run(Load{Long: 20, Silent: 20, Rate: 500}, func() {}, func(r Report) bool { return r.Short > 100 }); !r.Flawless() {
		t.Errorf("with no harm: %v", r)
	}
	if _, r := run(Load{Rate: 50}, filter("drop"), func(r Report) bool { return r.SYNsResent > 0 }); r.Broken+r.Refused > 0 {
		t.Errorf("with SYNs dropped: %v", r)
	}
	run(Load{Rate: 50}, filter("reject with tcp reset"), func(r Report) bool { return r.Refused > 0 })

	before, after := run(Load{Long: 20, Silent: 20}, func() { must(t, ecmp.Set(Weights{"s1": 1})) }, func(Report) bool { return true })
	if after.Broken != before.Open["s2"] || after.Broken == 0 {
		t.Errorf("s2 left with %d connections: %v", before.Open["s2"], after)
	}
	buckets, err := ecmp.Buckets()
	must(t, err)
	if !maps.Equal(buckets, map[string]int{"s1": ECMPBuckets}) {
		t.Errorf("buckets = %v", buckets)
	}
}

func TestEveryChangeMovesBins(t *testing.T) {
	l := &Lab{}
	for i, name := range []string{"s1", "s2", "s3", "s4", "s5"} {
		l.Servers = append(l.Servers, &Server{Host: &Host{subnet: i + 1}, Name: name})
	}
	before := Equal(l.Servers[:4])
	for i, c := range l.Changes(IPv4, 200, 1) {
		if maps.Equal(before, c.After) {
			t.Errorf("change %d leaves the pool as %v", i, before)
		}
		before = c.After
	}
}

func counter(t *testing.T, n *Namespace, name string) int {
	t.Helper()
	counters, err := n.Counters()
	must(t, err)
	return counters[name]
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
