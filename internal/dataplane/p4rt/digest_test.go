package p4rt

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
)

func randomList(r *rand.Rand, digests, fields int) *DigestList {
	number := func() uint64 { return r.Uint64() >> r.IntN(65) }
	l := &DigestList{DigestID: uint32(number()), ListID: number(), Timestamp: int64(number()), Fields: fields}
	for range digests * fields {
		l.Values = append(l.Values, number())
	}
	return l
}

// generated is l in the generated types, with pad zeros before each value.
func generated(l *DigestList, pad int) *p4v1.StreamMessageResponse {
	m := &p4v1.DigestList{DigestId: l.DigestID, ListId: l.ListID, Timestamp: l.Timestamp}
	for digest := range slices.Chunk(l.Values, max(l.Fields, 1)) {
		members := new(p4v1.P4StructLike)
		for _, v := range digest {
			members.Members = append(members.Members, &p4v1.P4Data{Data: &p4v1.P4Data_Bitstring{Bitstring: Value{Lo: v}.Append(make([]byte, pad))}})
		}
		m.Data = append(m.Data, &p4v1.P4Data{Data: &p4v1.P4Data_Struct{Struct: members}})
	}
	return &p4v1.StreamMessageResponse{Update: &p4v1.StreamMessageResponse_Digest{Digest: m}}
}

func marshal(t testing.TB, m proto.Message) []byte {
	t.Helper()
	b, err := proto.Marshal(m)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func sameList(a, b *DigestList) bool {
	return a.DigestID == b.DigestID && a.ListID == b.ListID && a.Timestamp == b.Timestamp &&
		a.Fields == b.Fields && slices.Equal(a.Values, b.Values)
}

func TestDigestCodecAgreesWithGeneratedCode(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		list := randomList(r, 1+r.IntN(40), 1+r.IntN(maxDigestFields))
		want := marshal(t, generated(list, 0))
		if got := list.appendResponse(nil); !bytes.Equal(got, want) {
			t.Fatalf("%+v is written as\n%x, want\n%x", list, got, want)
		}
		var back DigestList
		if !back.parseResponse(want) || !sameList(&back, list) {
			t.Fatalf("%+v is read as %+v", list, back)
		}
		var m Message
		if err := m.unmarshal(marshal(t, generated(list, r.IntN(12)))); err != nil || !sameList(m.Digests, list) {
			t.Fatalf("%+v with leading zeros is read as %+v, %v", list, m.Digests, err)
		}
	}
}

func TestMalformedDigestsAreRefused(t *testing.T) {
	for name, spoil := range map[string]func(*p4v1.P4Data){
		"too wide": func(d *p4v1.P4Data) {
			d.GetStruct().Members[0].Data = &p4v1.P4Data_Bitstring{Bitstring: []byte("ninebytes")}
		},
		"empty value":   func(d *p4v1.P4Data) { d.GetStruct().Members[0].Data = &p4v1.P4Data_Bitstring{} },
		"field missing": func(d *p4v1.P4Data) { d.GetStruct().Members = d.GetStruct().Members[:1] },
		"not a struct":  func(d *p4v1.P4Data) { d.Data = &p4v1.P4Data_Bitstring{Bitstring: []byte{1}} },
	} {
		response := generated(&DigestList{Fields: 2, Values: []uint64{1, 2, 3, 4}}, 0)
		spoil(response.GetDigest().Data[1])
		var m Message
		if err := m.unmarshal(marshal(t, response)); err == nil {
			t.Errorf("%s: read as %+v", name, m.Digests)
		}
	}
}

func TestDigestCodecAllocatesNothing(t *testing.T) {
	list := randomList(rand.New(rand.NewPCG(3, 4)), maxListSize, 2)
	var (
		buf []byte
		m   Message
	)
	allocations := testing.AllocsPerRun(10, func() {
		buf = list.appendResponse(buf[:0])
		if err := m.unmarshal(buf); err != nil {
			t.Fatal(err)
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations for a list", allocations)
	}
}

// FuzzDigestList holds the short cut to the generated code: whatever it
// accepts, they read alike, and it writes that back in a form it reads again.
func FuzzDigestList(f *testing.F) {
	r := rand.New(rand.NewPCG(5, 6))
	for i := range 8 {
		f.Add(marshal(f, generated(randomList(r, i%4, 1+i), i%3)))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		var m Message
		err := m.unmarshal(b)
		var fast, slow, again DigestList
		if !fast.parseResponse(b) {
			return
		}
		var response p4v1.StreamMessageResponse
		if err != nil || proto.Unmarshal(b, &response) != nil || slow.fromMessage(response.GetDigest()) != nil || !sameList(&fast, &slow) {
			t.Fatalf("%x is read as %+v, but by the generated code as %v", b, fast, &response)
		}
		if !again.parseResponse(fast.appendResponse(nil)) || !sameList(&fast, &again) {
			t.Fatalf("%+v comes back as %+v", fast, again)
		}
	})
}

func BenchmarkDigestCodec(b *testing.B) {
	list := &DigestList{Fields: 2}
	for range 2 * maxListSize {
		list.Values = append(list.Values, rand.Uint64())
	}
	run := func(name string, roundTrip func() error) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if err := roundTrip(); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*maxListSize), "ns/digest")
		})
	}
	var (
		buf []byte
		m   Message
	)
	run("own", func() error {
		buf = list.appendResponse(buf[:0])
		return m.unmarshal(buf)
	})
	run("generated", func() error {
		return proto.Unmarshal(marshal(b, generated(list, 0)), new(p4v1.StreamMessageResponse))
	})
}
