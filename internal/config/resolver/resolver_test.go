package resolver_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/config/resolver"
	"github.com/prism-lb/prism/internal/dev/configtest"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/config/parse"
)

// write applies lines such as "PRISM_VIP|web port=80", which replaces a row, and
// "-PRISM_VIP|web", which deletes one.
func write(rows config.Rows, lines ...string) config.Rows {
	for _, line := range lines {
		words := strings.Fields(line)
		if key, ok := strings.CutPrefix(words[0], "-"); ok {
			delete(rows, key)
			continue
		}
		rows[words[0]] = map[string]string{}
		for _, word := range words[1:] {
			name, value, _ := strings.Cut(word, "=")
			rows[words[0]][name] = value
		}
	}
	return rows
}

// summary lists the VIPs and servers in force.
func summary(c config.Config) string {
	var parts []string
	for _, v := range c.VIPs {
		parts = append(parts, fmt.Sprintf("%s=%s", v.Name, netip.AddrPortFrom(v.Address, v.Port)))
	}
	for _, p := range c.Pools {
		for _, d := range p.DIPs {
			parts = append(parts, fmt.Sprintf("%s/%s=%s*%d", p.Name, d.Name, d.Address, d.Weight))
		}
	}
	slices.Sort(parts)
	return strings.Join(parts, " ")
}

func TestUpdateTakesOnlyChanges(t *testing.T) {
	r := resolver.New(write(config.Rows{}, web, s1, "PRISM_DIP|web|2.0.0.2"))
	c, errs := r.Update(write(config.Rows{"PRISM_DIP|web|2.0.0.2": nil}, "PRISM_DIP_TABLE:web:s1 weight=3"))
	if got := summary(c); got != "web/s1=2.0.0.1*3 web=1.0.0.1:80" || errs != nil {
		t.Errorf("got %s, %v", got, errs)
	}
}

func TestDefaults(t *testing.T) {
	c, err := parse.Rows(write(config.Rows{}, "PRISM_VIP|web address=10.200.0.1 port=80", "PRISM_DIP|web|10.0.1.2 NULL=NULL",
		"PRISM_PORT|Ethernet4 id=2", "PRISM_GLOBAL|global nat_exempt@=10.9.0.0/16", "PORT|Ethernet0 mtu=9100"))
	want := config.Config{
		Global: config.Global{
			DeviceID: 1, PollInterval: 10 * time.Millisecond, UpdateLimit: 500 * time.Millisecond, SYNACKTimeout: 3 * time.Second,
			SYNWindow: 5 * time.Second, CloseLinger: 5 * time.Second, FlushGrace: 300 * time.Second, TunnelMTU: 1500,
			NATExempt: []netip.Prefix{netip.MustParsePrefix("10.9.0.0/16")},
		},
		VIPs: map[string]config.VIP{"web": {
			Name: "web", Address: netip.MustParseAddr("10.200.0.1"), Port: 80, Pool: "web", Mode: config.ModeNAT, Bins: 1000,
			BinSelection: config.SelectAuto, IdleTimeout: 900 * time.Second, ReturnPath: config.ReturnSwitch, HalfCloseTimeout: 120 * time.Second,
		}},
		Pools: map[string]config.Pool{"web": {
			Name: "web", HealthCheck: config.HealthNone, HealthPath: "/", HealthInterval: 2 * time.Second, HealthTimeout: time.Second,
			HealthRise: 2, HealthFall: 3, OnFailure: config.FailureReset, AllFailed: config.AllFailedOpen,
			DIPs: []config.DIP{{Name: "10.0.1.2", Address: netip.MustParseAddr("10.0.1.2"), Weight: 1, AdminStatus: config.AdminUp}},
		}},
		Ports: map[string]uint16{"Ethernet4": 2},
	}
	if err != nil || !reflect.DeepEqual(c, want) {
		t.Errorf("got %+v, %v\nwant %+v", c, err, want)
	}
}

func TestRelearnTimeout(t *testing.T) {
	c, err := parse.Rows(write(config.Rows{}, web+" relearn_timeout=2m"))
	if got := c.VIPs["web"].RelearnTimeout; err != nil || got != 2*time.Minute {
		t.Errorf("got %v, %v", got, err)
	}
}

const (
	web  = "PRISM_VIP|web address=1.0.0.1 port=80"
	s1   = "PRISM_DIP|web|s1 address=2.0.0.1"
	base = "web/s1=2.0.0.1*1 web=1.0.0.1:80"
)

type step struct {
	write   []string
	inForce string   // by default, base
	errors  []string // how each begins
}

// Each story starts with web and s1 in force.
var stories = map[string][]step{
	"a bad row changes nothing until it is fixed": {
		{write: []string{s1 + " weight=x", "PRISM_VIP|web address=1.0.0.9"},
			errors: []string{`PRISM_DIP|web|s1: weight "x": use a whole`, "PRISM_VIP|web: port is missing"}},
		{write: []string{s1 + " weight=2", web}, inForce: "web/s1=2.0.0.1*2 web=1.0.0.1:80"},
	},
	"a bad row can be deleted": {
		{write: []string{s1 + " wieght=2"}, errors: []string{`PRISM_DIP|web|s1: unknown field "wieght"; did you mean "weight"?`}},
		{write: []string{"-PRISM_DIP|web|s1"}, inForce: "web=1.0.0.1:80"},
	},
	"bad keys": {{
		write: []string{"PRISM_DIP|s2 address=2.0.0.2", "PRISM_DIP|web|s3", "PRISM_GLOBAL|Global", "PRISM_VIP|a|b", "PRISM_VIP|x WRONGTYPE=", s1 + " weight=1 Weight=2"},
		errors: []string{`PRISM_DIP|s2: server "s2" has no pool`, "PRISM_DIP|web|s1: weight is spelt in two ways", "PRISM_DIP|web|s3: address is missing",
			"PRISM_GLOBAL|Global: row name", `PRISM_VIP|a|b: VIP name "a|b"`, "PRISM_VIP|x: the key does not hold a hash"},
	}},
	"a newcomer waits for the address": {
		{write: []string{"PRISM_VIP|a address=1.0.0.1 port=80"}, errors: []string{"PRISM_VIP|a: address and port 1.0.0.1:80 belong to VIP web"}},
		{write: []string{"-PRISM_VIP|web"}, inForce: "a=1.0.0.1:80 web/s1=2.0.0.1*1"},
	},
	"an edit takes nothing from a row that is edited too": {
		{write: []string{"PRISM_DIP|web|a address=2.0.0.2"}, inForce: "web/a=2.0.0.2*1 " + base},
		{write: []string{"PRISM_DIP|web|a address=2.0.0.1", s1 + " weight=5"}, inForce: "web/a=2.0.0.2*1 web/s1=2.0.0.1*5 web=1.0.0.1:80",
			errors: []string{"PRISM_DIP|web|a: servers a and s1 of pool web have the same address"}},
	},
	"two rows swap addresses beside one that clashes": {
		{write: []string{"PRISM_VIP|a address=1.0.0.2 port=80", "PRISM_VIP|z address=1.0.0.3 port=80"}, inForce: "a=1.0.0.2:80 " + base + " z=1.0.0.3:80"},
		{write: []string{"PRISM_VIP|a address=1.0.0.1 port=80", "PRISM_VIP|web address=1.0.0.2 port=80", "PRISM_VIP|z address=2.0.0.1 port=80"},
			inForce: "a=1.0.0.1:80 web/s1=2.0.0.1*1 web=1.0.0.2:80 z=1.0.0.3:80", errors: []string{"PRISM_VIP|z: address and port 2.0.0.1:80 belong to both VIP z and server s1"}},
	},
	"a NAT server serves one VIP": {
		{write: []string{"PRISM_VIP|a address=1.0.0.2 port=80 pool=web"},
			errors: []string{"PRISM_VIP|a: address and port 2.0.0.1:80 would serve both VIP a and VIP web, and mode nat could not tell whose a reply is; give the server another port"}},
		{write: []string{"PRISM_VIP|a address=1.0.0.2 port=443 pool=web"}, inForce: "a=1.0.0.2:443 " + base},
		{write: []string{"PRISM_VIP|a address=1.0.0.2 port=80 pool=web mode=nexthop"}, inForce: "a=1.0.0.2:80 " + base},
	},
	"a server that came before its VIP is the one refused": {
		{write: []string{"PRISM_DIP|a|2.0.0.1", "PRISM_DIP|a|2.0.0.2"}, inForce: "a/2.0.0.1=2.0.0.1*1 a/2.0.0.2=2.0.0.2*1 " + base},
		{write: []string{"PRISM_VIP|a address=1.0.0.2 port=80"}, inForce: "a/2.0.0.2=2.0.0.2*1 a=1.0.0.2:80 " + base,
			errors: []string{"PRISM_DIP|a|2.0.0.1: address and port 2.0.0.1:80 would serve both"}},
	},
	"families change together": {
		{write: []string{"PRISM_VIP|web address=1::1 port=80"}, errors: []string{"PRISM_VIP|web: server s1 has address 2.0.0.1 and VIP web has 1::1, but mode nat"}},
		{write: []string{"PRISM_DIP|web|s1 address=2::1"}, inForce: "web/s1=2::1*1 web=[1::1]:80"},
	},
	"modes and ports": {
		{write: []string{web + " return_path=direct"}, errors: []string{`PRISM_VIP|web: return_path "direct" cannot work in mode nat`}},
		{write: []string{web + " mode=nexthop"}},
		{write: []string{s1 + " port=8080"}, errors: []string{"PRISM_DIP|web|s1: server s1 has port 8080 and VIP web has 80, but mode nexthop"}},
	},
	"vxlan needs its settings": {
		{write: []string{web + " mode=vxlan"}, errors: []string{`PRISM_VIP|web: mode "vxlan" needs a vni`}},
		{write: []string{web + " mode=vxlan vni=7"}, errors: []string{`PRISM_VIP|web: VIP web has mode "vxlan", which needs tunnel_source`}},
		{write: []string{"PRISM_GLOBAL|global tunnel_source=3.0.0.1"}},
		{write: []string{"PRISM_GLOBAL|global tunnel_source=3::1"}, errors: []string{"PRISM_GLOBAL|global: server s1 of VIP web has address 2.0.0.1 and tunnel_source is 3::1"}},
		{write: []string{"-PRISM_GLOBAL|global"}, errors: []string{"PRISM_GLOBAL|global: VIP web has mode"}},
		{write: []string{web}},
	},
	"APPL_DB overrides field by field": {
		{write: []string{"PRISM_DIP_TABLE:web:s1 Weight=3", "PRISM_DIP_TABLE:x:2::1"}, inForce: "web/s1=2.0.0.1*3 web=1.0.0.1:80 x/2::1=2::1*1"},
		{write: []string{"PRISM_DIP_TABLE:web:s1 weight=x", "PRISM_DIP|web|s1 address=2.0.0.9", "-PRISM_DIP_TABLE:x:2::1"},
			inForce: "web/s1=2.0.0.9*3 web=1.0.0.1:80", errors: []string{`PRISM_DIP_TABLE:web:s1: weight "x"`}},
		{write: []string{"-PRISM_DIP_TABLE:web:s1", s1}},
	},
	"an override that clashes does not hold back CONFIG_DB": {
		{write: []string{"PRISM_VIP|a address=1.0.0.2 port=80", "PRISM_VIP_TABLE:a address=1.0.0.1"}, inForce: "a=1.0.0.2:80 " + base,
			errors: []string{"PRISM_VIP_TABLE:a: address and port 1.0.0.1:80 belong to VIP web"}},
	},
	"a leftover override keeps no row alive": {
		{write: []string{"PRISM_DIP_TABLE:web:s1 weight=1"}},
		{write: []string{"-PRISM_DIP|web|s1"}, inForce: "web=1.0.0.1:80", errors: []string{"PRISM_DIP_TABLE:web:s1: address is missing"}},
	},
}

func TestStories(t *testing.T) {
	for name, steps := range stories {
		for _, restart := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s/restart=%v", name, restart), func(t *testing.T) {
				rows, r := write(config.Rows{}, web, s1), resolver.New(nil)
				r.Resolve(rows, nil)
				for i, s := range steps {
					if restart {
						r = resolver.New(throughJSON(t, r.InForce()))
					}
					c, errs := r.Resolve(write(rows, s.write...), nil)
					if got, want := summary(c), cmp.Or(s.inForce, base); got != want {
						t.Errorf("step %d: in force: %s\nwant %s", i, got, want)
					}
					if !slices.EqualFunc(errs, s.errors, func(e *config.RowError, want string) bool { return strings.HasPrefix(e.Error(), want) }) {
						t.Errorf("step %d: errors: %q\nwant %q", i, errs, s.errors)
					}
				}
			})
		}
	}
}

func throughJSON(t *testing.T, rows config.Rows) (out config.Rows) {
	data, err := json.Marshal(rows)
	if err == nil {
		err = json.Unmarshal(data, &out)
	}
	if err != nil {
		t.Fatal(err)
	}
	return out
}

func TestLimits(t *testing.T) {
	if c, err := parse.Rows(configtest.Rows(1000, 10)); err != nil || len(c.VIPs) != 1000 {
		t.Errorf("1,000 VIPs and 10,000 servers: got %d VIPs, %v", len(c.VIPs), err)
	}
	narrow := configtest.Rows(2049, 0)
	for _, row := range narrow {
		row["bins"] = "1"
	}
	for want, rows := range map[string]config.Rows{
		"PRISM_VIP|v1048: bins 1000: all VIPs together have at most 1048576 bins, and 576 are left": configtest.Rows(1049, 0),
		"PRISM_VIP|v2048: PRISM_VIP holds at most 2048 rows":                                        narrow,
		"PRISM_DIP|v0000|s32768: PRISM_DIP holds at most 32768 rows":                                configtest.Rows(1, 32769),
		"PRISM_VIP|w: all VIPs together have at most 32768 servers":                                 write(configtest.Rows(1, 16385), "PRISM_VIP|w address=1.1.1.1 port=81 pool=v0000"),
		"VIP name": write(config.Rows{}, "PRISM_VIP|"+strings.Repeat("x", 65)+" address=1.1.1.1 port=81"),
	} {
		if _, err := parse.Rows(rows); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("got %.300v, want only %s", err, want)
		}
	}
}

func BenchmarkParse(b *testing.B) {
	rows := configtest.Rows(1000, 10)
	for b.Loop() {
		if _, err := parse.Rows(rows); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkDrain(b *testing.B) {
	configtest.AtScale(b, func(b *testing.B, rows config.Rows) {
		r := resolver.New(rows)
		for i := 0; b.Loop(); i++ {
			if c, _ := r.Update(configtest.Drain(i)); int(c.Pools["v0000"].DIPs[0].Weight) != i%2*2 {
				b.Fatal("the change was missed")
			}
		}
	})
}

func BenchmarkInForce(b *testing.B) {
	configtest.AtScale(b, func(b *testing.B, rows config.Rows) {
		r := resolver.New(rows)
		for b.Loop() {
			r.InForce()
		}
	})
}
