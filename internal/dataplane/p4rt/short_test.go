package p4rt

import (
	"math/rand/v2"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
)

// randomUpdate returns an update as SetEntry makes it, and the same in the generated types.
func randomUpdate(r *rand.Rand) (ours, generated *p4v1.Update, short bool) {
	id := func() uint32 { return 1 + r.Uint32()>>(2+r.IntN(30)) }
	value := func() Value { return Value{r.Uint64() >> (64 * r.IntN(2)), r.Uint64() >> r.IntN(65)} }
	fields := func(n int) (f []Field) {
		for range n {
			f = append(f, Field{id: id()})
		}
		return f
	}
	table, row := &Table{ID: id(), key: fields(1 + r.IntN(2))}, &Row{Key: [4]Value{value(), value()}, Params: [12]Value{value(), value()}}
	if short = len(table.key) == 1; r.IntN(3) > 0 {
		row.Action = &Action{id: id(), params: fields(r.IntN(3))}
		short = short && len(row.Action.params) == 1
	}
	ours = &p4v1.Update{Type: p4v1.Update_Type(1 + r.IntN(3))}
	table.SetEntry(ours, row, make([]byte, r.IntN(3)))
	return ours, &p4v1.Update{Type: ours.Type, Entity: &p4v1.Entity{Entity: &p4v1.Entity_TableEntry{TableEntry: table.Entry(row)}}}, short
}

func TestShortUpdatesAgreeWithGeneratedCode(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	sent, want := &p4v1.WriteRequest{DeviceId: 7, ElectionId: &p4v1.Uint128{Low: 9}}, &p4v1.WriteRequest{DeviceId: 7, ElectionId: &p4v1.Uint128{Low: 9}}
	for range 2000 {
		ours, generated, short := randomUpdate(r)
		if written, read := ours.Entity == nil, new(shortUpdate).parse(marshal(t, generated)); written != short || read != short {
			t.Fatalf("%v: short is %t, but for the writer %t and for the reader %t", generated, short, written, read)
		}
		sent.Updates, want.Updates = append(sent.Updates, ours), append(want.Updates, generated)
	}
	var byGenerated, byUs p4v1.WriteRequest
	if err := proto.Unmarshal(marshal(t, sent), &byGenerated); err != nil || !proto.Equal(&byGenerated, want) {
		t.Errorf("the generated code reads another request than we wrote: %v", err)
	}
	if err := unmarshalWrite(marshal(t, want), &byUs); err != nil || !proto.Equal(&byUs, want) {
		t.Errorf("we read another request than the generated code wrote: %v", err)
	}
}

func FuzzWriteRequest(f *testing.F) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 20 {
		first, _, _ := randomUpdate(r)
		second, _, _ := randomUpdate(r)
		f.Add(marshal(f, &p4v1.WriteRequest{DeviceId: 1, Updates: []*p4v1.Update{first, second}}))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		var got, want p4v1.WriteRequest
		err, wantErr := unmarshalWrite(b, &got), proto.Unmarshal(b, &want)
		if (err == nil) != (wantErr == nil) || err == nil && !proto.Equal(&got, &want) {
			t.Fatalf("we read %v (%v), and the generated code %v (%v)", &got, err, &want, wantErr)
		}
	})
}
