package resolver_test

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/config/resolver"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/config/parse"
)

// randomLine changes a row, among so few names and addresses that clashes are common.
func randomLine(r *rand.Rand) string {
	pick := func(words string) string { all := strings.Split(words, ","); return all[r.IntN(len(all))] }
	address := "address=" + pick("1.0.0.1,1.0.0.2,1.0.0.3,1.0.0.4,1.0.0.5,1.0.0.6,1::1")
	vip := pick("port=80,port=80,port=81,") + " " + pick(",,,pool=a,pool=b,mode=nexthop,mode=vxlan vni=1,bins=x")
	dip := pick(",,,port=80,port=81,weight=2,weight=x")
	var key, fields string
	switch r.IntN(10) {
	case 0:
		key, fields = "PRISM_GLOBAL|global", pick(",tunnel_source=3.0.0.1,tunnel_source=3::1")
	case 1:
		key, fields = "PRISM_VIP_TABLE:"+pick("a,b,c"), pick(address+",")+" "+vip
	case 2:
		key, fields = "PRISM_DIP_TABLE:"+pick("a,b")+":"+pick("x,y"), pick(address+",")+" "+dip
	case 3, 4, 5:
		key, fields = "PRISM_VIP|"+pick("a,b,c"), address+" "+vip
	default:
		key, fields = "PRISM_DIP|"+pick("a,b")+"|"+pick("x,y"), address+" "+dip
	}
	return pick(",,-") + key + " " + fields
}

// broken states the rules in the plainest way.
func broken(c config.Config) error {
	for _, pool := range c.Pools {
		for i := 1; i < len(pool.DIPs); i++ {
			if pool.DIPs[i-1].Name >= pool.DIPs[i].Name {
				return fmt.Errorf("pool %s is out of order", pool.Name)
			}
		}
	}
	taken := map[netip.AddrPort]bool{}
	for _, v := range c.VIPs {
		addrs := []netip.AddrPort{netip.AddrPortFrom(v.Address, v.Port)}
		pool, ok := c.Pools[v.Pool]
		if !ok || v.Mode == config.ModeVXLAN && !c.Global.TunnelSource.IsValid() {
			return fmt.Errorf("VIP %s lacks its pool or tunnel", v.Name)
		}
		for _, d := range pool.DIPs {
			port := cmp.Or(d.Port, v.Port)
			if v.Mode == config.ModeNAT {
				addrs = append(addrs, netip.AddrPortFrom(d.Address, port))
			}
			if v.Mode == config.ModeNAT && d.Address.Is4() != v.Address.Is4() || v.Mode != config.ModeNAT && port != v.Port ||
				v.Mode == config.ModeVXLAN && d.Address.Is4() != c.Global.TunnelSource.Is4() {
				return fmt.Errorf("server %s does not suit VIP %s", d.Name, v.Name)
			}
		}
		for _, addr := range addrs {
			if taken[addr] {
				return fmt.Errorf("%s is used twice", addr)
			}
			taken[addr] = true
		}
	}
	return nil
}

// check resolves rows, and checks what must hold whatever came before.
func check(t *testing.T, r *resolver.Resolver, rows config.Rows) {
	t.Helper()
	c, errs := r.Resolve(rows, nil)
	if err := broken(c); err != nil {
		t.Fatalf("%v\nrows %v", err, rows)
	}
	if again, err := parse.Rows(r.InForce()); err != nil || !reflect.DeepEqual(again, c) {
		t.Fatalf("the rows in force give %s, %v; want %s", summary(again), err, summary(c))
	}
	if again, errsAgain := r.Resolve(rows, nil); !reflect.DeepEqual(again, c) || !reflect.DeepEqual(errs, errsAgain) {
		t.Fatalf("the same rows gave %s, %q and then %s, %q", summary(c), errs, summary(again), errsAgain)
	}
	whole, err := parse.Rows(rows)
	if (err == nil) != (len(errs) == 0) || err == nil && !reflect.DeepEqual(whole, c) {
		t.Fatalf("history matters: got %s, %q; afresh %s, %v", summary(c), errs, summary(whole), err)
	}
	for _, e := range errs {
		if strings.ContainsAny(e.Error(), "\n\r\x1b") || len(e.Error()) > 4096 {
			t.Fatalf("unfit for a log: %q", e.Error())
		}
	}
}

func TestRandomHistories(t *testing.T) {
	for seed := range uint64(60) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			random, r, rows := rand.New(rand.NewPCG(seed, 0)), resolver.New(nil), config.Rows{}
			other, otherRows := resolver.New(nil), config.Rows{}
			for i := range 50 {
				for range 1 + random.IntN(4) {
					write(rows, randomLine(random))
					write(otherRows, randomLine(random))
				}
				other.Resolve(otherRows, nil)
				if i%5 == 4 { // jump to an unrelated configuration that is valid
					rows = maps.Clone(other.InForce())
				}
				check(t, r, rows)
			}
		})
	}
}

func TestUpdatesEqualAFreshReadingAndLeaveOldConfigsAlone(t *testing.T) {
	random, rows := rand.New(rand.NewPCG(1, 2)), write(config.Rows{}, web)
	r := resolver.New(rows)
	var last, lastAfresh config.Config
	for range 500 {
		changed := config.Rows{}
		for range random.IntN(6) {
			n := random.IntN(12)
			key := fmt.Sprintf("PRISM_DIP|%s|2.0.0.%d", []string{"web", "spare"}[random.IntN(2)], n)
			write(rows, fmt.Sprint([]string{"", "-"}[random.IntN(2)], key, " weight=", random.IntN(3)))
			changed[key] = rows[key]
		}
		c, errs := r.Update(changed)
		afresh, err := parse.Rows(rows)
		if errs != nil || err != nil || !reflect.DeepEqual(c, afresh) {
			t.Fatalf("got %+v, %v; afresh %+v, %v", c, errs, afresh, err)
		}
		if !reflect.DeepEqual(last, lastAfresh) {
			t.Fatalf("an earlier Config became %+v", last)
		}
		last, lastAfresh = c, afresh
	}
}

// FuzzRows takes a history: a row on each line, with tabs between its key, fields
// and values, and an empty line where the resolver runs.
func FuzzRows(f *testing.F) {
	for _, steps := range stories {
		text := web + "\n" + s1
		for _, s := range steps {
			text += "\n\n" + strings.Join(s.write, "\n")
		}
		f.Add(strings.NewReplacer(" ", "\t", "=", "\t").Replace(text))
	}
	f.Add("PRISM_GLOBAL|global\tnat_exempt@\t10.0.0.1/8, ::1\ttarget\t'[::1]:9559'\nPRISM_POOL|a\tslow_start\t1m\nPRISM_PORT|e\tid\t1")
	f.Fuzz(func(t *testing.T, history string) {
		r, rows := resolver.New(nil), config.Rows{}
		for batch := range strings.SplitSeq(history, "\n\n") {
			for line := range strings.SplitSeq(batch, "\n") {
				words := strings.Split(line, "\t")
				delete(rows, strings.TrimPrefix(words[0], "-"))
				rows[words[0]] = map[string]string{}
				for i := 2; i < len(words); i += 2 {
					rows[words[0]][words[i-1]] = words[i]
				}
			}
			check(t, r, rows)
		}
	})
}
