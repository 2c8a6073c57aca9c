package pipeline

import (
	"errors"
	"hash/crc32"
	"net/netip"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// Switches of different versions must agree on these, or a fleet's bins differ.
func TestSignaturesAndBinsAreFixed(t *testing.T) {
	for client, want := range map[string]struct {
		sig string
		bin BinID
	}{
		"192.0.2.7:41000":     {"0102c0000207a028", 5922},
		"[2001:db8::7]:41000": {"010296f1156da028", 5669},
	} {
		sig := Sign(0x0102, netip.MustParseAddrPort(client))
		if bin := sig.Bin(5000, 1000); sig.String() != want.sig || bin != want.bin {
			t.Errorf("%s has signature %v and bin %d, not %v", client, sig, bin, want)
		}
	}
}

func TestHashIsTheCRCOfTheClient(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := Signature(rapid.Uint64().Draw(t, "signature"))
		client := s.AddrPort()
		want := crc32.ChecksumIEEE(append(client.Addr().AsSlice(), byte(client.Port()>>8), byte(client.Port())))
		if s.Hash() != want || Sign(s.VIP(), client) != s || Join(s.VIP(), s.Client()) != s {
			t.Fatalf("%v has hash %x, not %x, or does not survive being taken apart", s, s.Hash(), want)
		}
	})
}

func TestAnEventSurvivesItsDigest(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		e := Event{
			Sig: Signature(rapid.Uint64().Draw(t, "signature")), Bin: BinID(rapid.IntRange(0, MaxBins-1).Draw(t, "bin")),
			Number: rapid.Uint32Max(1<<NumberBits-1).Draw(t, "number"), DIP: DIPID(rapid.Uint16().Draw(t, "DIP")),
			Kind: Kind(rapid.IntRange(int(SYN), int(Handshake)).Draw(t, "kind")),
		}
		var got Event
		if got.Unpack(uint64(e.Sig), e.Info()); got != e {
			t.Fatalf("%+v came back as %+v", e, got)
		}
	})
}

func TestCheckNamesWhatIsWrong(t *testing.T) {
	v4, v6 := netip.MustParseAddrPort("10.0.0.1:80"), netip.MustParseAddrPort("[fd00::1]:80")
	for want, u := range map[string]Update{
		"unknown table":               {Insert, nil},
		"unknown operation":           {0, Pin{}},
		"can only be modified":        {Insert, SYNLimit{}},
		"0 bins from 0":               {Insert, VIP{Addr: v4, ID: 1}},
		"2 bins from 1048575":         {Insert, VIP{Addr: v4, ID: 1, BinBase: MaxBins - 1, BinCount: 2}},
		"VIP id 4096 is not from 1":   {Modify, VIP{Addr: v4, ID: 4096, BinCount: 1}},
		"::ffff:10.0.0.1 is not a":    {Delete, VIP{Addr: netip.MustParseAddrPort("[::ffff:10.0.0.1]:80")}},
		"of different families":       {Insert, Return{From: v4, VIPAddr: v6, VIP: 1, BinCount: 1}},
		"10.0.0.1/8 is not a prefix":  {Insert, Exempt{netip.MustParsePrefix("10.0.0.1/8")}},
		"bin 1048576":                 {Delete, Bin{ID: MaxBins}},
		"DIP id 0":                    {Insert, DIP{Addr: v4}},
		"VLAN 4096":                   {Insert, DIP{ID: 1, Addr: v4, Hop: Hop{VLAN: 4096}}},
		"VNI 16777216":                {Insert, DIP{ID: 1, Addr: v4, Mode: VXLAN, VNI: 1 << 24}},
		"tunnel MTU 100":              {Insert, DIP{ID: 1, Addr: v4, Mode: VXLAN, TunnelMTU: 100}},
		"invalid IP is not a plain I": {Insert, DIP{ID: 1, Addr: v4, Mode: VXLAN}},
	} {
		if err := FullCapacity().Check(u); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v gave %v, which does not say %q", u, err, want)
		}
	}
	if err := FullCapacity().Check(Update{Delete, DIP{ID: 1}}); err != nil {
		t.Errorf("a delete needs only its key, but gave %v", err)
	}
}
