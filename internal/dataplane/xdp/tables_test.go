package xdp

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"regexp"
	"slices"
	"testing"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/model"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

func TestObjectIsCurrent(t *testing.T) {
	pipetest.Current(t, "bpf/sources.sha256", "make generate", "bpf/*.[ch]")
	if path := regexp.MustCompile(`/[\w/.-]+/bpf/\w+\.[ch]`).Find(_PrismBytes); path != nil {
		t.Errorf("the object names %s", path)
	}
}

func TestCapacityIsThePrograms(t *testing.T) {
	got := pipeline.Capacity{
		VIPs: int(prismSizeVIPS), DIPs: int(prismSizeDIPS), Bins: int(prismSizeBINS), Pins: int(prismSizePINS), Exempts: int(prismSizeEXEMPTS),
	}
	if got != pipeline.FullCapacity() {
		t.Errorf("the maps hold %+v, not %+v", got, pipeline.FullCapacity())
	}
}

// randomEntry draws on few keys, so that they meet, and on some that are invalid.
func randomEntry(r *rand.Rand) pipeline.Entry {
	family := []string{"10.0.0.%d", "fd00::%d"}[r.IntN(2)]
	end := func() netip.AddrPort {
		return netip.AddrPortFrom(netip.MustParseAddr(fmt.Sprintf(family, r.IntN(3))), uint16(80+r.IntN(2)))
	}
	id, dip := pipeline.VIPID(r.IntN(4)*1365), pipeline.DIPID(r.IntN(4)*21845)
	bin := pipeline.BinID(r.IntN(5) * (pipeline.MaxBins - 1) / 3)
	switch r.IntN(7) {
	case 0:
		return pipeline.VIP{Addr: end(), ID: id, BinBase: bin, BinCount: r.Uint32N(3), Closed: r.IntN(2) == 0}
	case 1:
		return pipeline.Return{From: end(), VIPAddr: end(), VIP: id, DIP: dip, BinBase: bin, BinCount: r.Uint32N(3)}
	case 2:
		return pipeline.Exempt{Prefix: netip.PrefixFrom(end().Addr(), []int{0, 8, 31, 32, 128}[r.IntN(5)]).Masked()}
	case 3:
		return pipeline.Bin{ID: bin, DIP: dip, Hold: r.IntN(2) == 0, Relearn: r.IntN(2) == 0}
	case 4:
		return pipeline.Pin{Sig: pipeline.Sign(id, end()), DIP: dip}
	case 5:
		return pipeline.SYNLimit{VIP: id, Rate: r.Uint32()}
	}
	d := pipeline.DIP{ID: dip, VIP: id, Mode: pipeline.Mode(r.IntN(4)), Addr: end(), Hop: []pipeline.Hop{{}, hop, {Port: 9, VLAN: 4095}}[r.IntN(3)]}
	if d.Mode == pipeline.VXLAN {
		d.VNI, d.TunnelSource, d.TunnelMTU = r.Uint32N(1<<24), end().Addr(), uint16(r.IntN(2)*9000)
	}
	return d
}

func rowsOf(t *testing.T, p pipeline.Plane) (rows []string) {
	s, err := p.Snapshot()
	must(t, err)
	for _, table := range []any{s.VIPs, s.Returns, s.Exempts, s.Bins, s.Pins, s.DIPs} {
		for _, row := range reflect.ValueOf(table).Seq2() {
			rows = append(rows, fmt.Sprintf("%+v", row))
		}
	}
	slices.Sort(rows)
	return rows
}

func TestTablesAgreeWithTheModel(t *testing.T) {
	p, m, r := open(t, Options{}), model.New(model.Options{}), rand.New(rand.NewPCG(1, 2))
	for i := range 3000 {
		u := make([]pipeline.Update, 1+r.IntN(12))
		for n := range u {
			u[n] = pipeline.Update{Op: pipeline.Op(1 + r.IntN(3)), Entry: randomEntry(r)}
		}
		if got, want := fmt.Sprint(p.Write(u)), fmt.Sprint(m.Write(u)); got != want {
			t.Fatalf("%+v gave %s, not %s", u, got, want)
		}
		key := randomEntry(r)
		if got, want := fmt.Sprint(p.Lookup(key)), fmt.Sprint(m.Lookup(key)); got != want {
			t.Fatalf("looking up %+v gave %s, not %s", key, got, want)
		}
		if i%1000 == 999 && !slices.Equal(rowsOf(t, p), rowsOf(t, m)) {
			t.Fatalf("the tables are\n%v, not\n%v", rowsOf(t, p), rowsOf(t, m))
		}
	}
}

func TestFullTablesRefuseMore(t *testing.T) {
	p, c := open(t, Options{}), pipeline.FullCapacity()
	address := func(n int) netip.Addr {
		return netip.MustParseAddr(fmt.Sprintf([]string{"10.0.%d.%d", "fd00::%d:%d"}[n%2], n>>8, n&255))
	}
	for _, table := range []struct {
		size  int
		entry func(n int) pipeline.Entry
	}{
		{c.VIPs, func(n int) pipeline.Entry {
			return pipeline.VIP{Addr: netip.AddrPortFrom(address(n), 80), ID: 1, BinCount: 1}
		}},
		{c.Exempts, func(n int) pipeline.Entry {
			return pipeline.Exempt{Prefix: netip.PrefixFrom(address(n), address(n).BitLen())}
		}},
		{c.Pins, func(n int) pipeline.Entry { return pipeline.Pin{Sig: pipeline.Signature(n), DIP: 1} }},
	} {
		all := make([]pipeline.Update, table.size+1)
		for n := range all {
			all[n] = pipeline.Update{Op: pipeline.Insert, Entry: table.entry(n)}
		}
		errs := p.Write(all)
		refused := slices.IndexFunc(errs, func(err error) bool { return err != nil })
		if refused < 0 || !errors.Is(errs[refused], pipeline.ErrTableFull) || errors.Join(errs[refused+1:]...) != nil {
			t.Fatalf("one %T too many gave %v", all[0].Entry, errors.Join(errs...))
		}
		write(t, p, pipeline.Modify, table.entry(1))
		write(t, p, pipeline.Delete, table.entry(0))
		write(t, p, pipeline.Insert, all[refused].Entry)
	}
}

func TestPinsThatShareABitAndKeepTheirHits(t *testing.T) {
	p := open(t, Options{})
	install(t, p, server)
	twin := pipeline.Pin{Sig: pipeline.Sign(vip.ID+1, client)} // the hash leaves the VIP out
	write(t, p, pipeline.Insert, pipeline.Pin{Sig: sig}, twin)
	write(t, p, pipeline.Delete, twin)
	must(t, run(p, request("A").Frame(), 1))
	write(t, p, pipeline.Modify, pipeline.Pin{Sig: sig, DIP: server.ID})
	must(t, run(p, request("A").Frame(), 1))
	if hits, err := p.PinHits([]pipeline.Signature{sig, twin.Sig}); err != nil || !slices.Equal(hits, []uint64{2, 0}) {
		t.Errorf("hits are %v, %v", hits, err)
	}
}

func TestClear(t *testing.T) {
	p := open(t, Options{})
	install(t, p, server)
	write(t, p, pipeline.Insert, pipeline.Pin{Sig: sig}, pipeline.Exempt{Prefix: netip.MustParsePrefix("::/0")})
	write(t, p, pipeline.Modify, pipeline.SYNLimit{VIP: vip.ID, Rate: 5})
	must(t, errors.Join(p.SetCookie(7), run(p, request("S").Frame(), 1), p.Clear()))

	counters, err1 := p.Counters()
	counts, err2 := p.BinCounts([]pipeline.BinID{0})
	limit, err3 := p.Lookup(pipeline.SYNLimit{VIP: vip.ID})
	must(t, errors.Join(err1, err2, err3))
	_, hasCookie := p.Cookie()
	got := fmt.Sprint(rowsOf(t, p), counters, counts, limit, drain(p), hasCookie)
	if want := "[] {map[] map[] map[]} [{0 0}] {1 0} [] false"; got != want {
		t.Errorf("left is %s", got)
	}
}
