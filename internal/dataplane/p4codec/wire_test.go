package p4codec

import (
	"net/netip"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// FuzzDecode requires that any entity is refused, or means an entry that
// survives being encoded and decoded again.
func FuzzDecode(f *testing.F) {
	config, err := Embedded()
	if err != nil {
		f.Fatal(err)
	}
	p, err := New(config.P4Info)
	if err != nil {
		f.Fatal(err)
	}
	addr := netip.MustParseAddrPort("10.0.0.1:80")
	for _, entry := range []pipeline.Entry{
		pipeline.VIP{Addr: addr, ID: 1, BinCount: 1000},
		pipeline.SYNLimit{VIP: 1, Rate: 100},
		pipeline.Return{From: addr, VIPAddr: addr, VIP: 1, DIP: 2},
		pipeline.Exempt{Prefix: netip.MustParsePrefix("10.0.0.0/8")},
		pipeline.Exempt{Prefix: netip.MustParsePrefix("2001:db8::/32")},
		pipeline.Bin{ID: 1, DIP: 2, Hold: true},
		pipeline.Pin{Sig: 1, DIP: 2},
		pipeline.DIP{ID: 2, Mode: pipeline.VXLAN, Addr: addr, VNI: 5, TunnelSource: addr.Addr()},
	} {
		entity, _ := p.Encode(entry, Whole)
		if back, err := p.Decode(entity, Whole); back != entry {
			f.Fatalf("%+v comes back as %+v, %v", entry, back, err)
		}
		b, _ := proto.Marshal(entity)
		f.Add(b)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		entity := new(p4v1.Entity)
		if proto.Unmarshal(b, entity) != nil {
			return
		}
		entry, err := p.Decode(entity, Whole)
		if err != nil {
			return
		}
		entity, _ = p.Encode(entry, Whole)
		if back, err := p.Decode(entity, Whole); back != entry {
			t.Fatalf("%+v comes back as %+v, %v", entry, back, err)
		}
	})
}
