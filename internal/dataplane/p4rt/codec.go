package p4rt

import (
	"slices"
	"sync"

	"google.golang.org/grpc/encoding"
	grpcproto "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
)

// Message is what a target sent on the stream. At most one of Digests and
// Other is set. Digests is good until the Message is used again.
type Message struct {
	Digests *DigestList
	Other   *p4v1.StreamMessageResponse

	list DigestList
	raw  []byte
}

func (m *Message) unmarshal(b []byte) error {
	m.Digests, m.Other = nil, nil
	if m.list.parseResponse(b) {
		m.Digests = &m.list
		return nil
	}
	response := new(p4v1.StreamMessageResponse)
	if err := proto.Unmarshal(b, response); err != nil {
		return err
	}
	if response.GetDigest() == nil {
		m.Other = response
		return nil
	}
	if err := m.list.fromMessage(response.GetDigest()); err != nil {
		return err
	}
	m.Digests = &m.list
	return nil
}

// bufferPool is a mem.BufferPool that, unlike gRPC's, does not clear its buffers.
type bufferPool struct{ pool sync.Pool }

var listBuffers = bufferPool{sync.Pool{New: func() any { return new([]byte) }}}

func (p *bufferPool) Get(length int) *[]byte {
	const least = 2048 // gRPC does not give smaller ones back
	buf := p.pool.Get().(*[]byte)
	*buf = slices.Grow((*buf)[:0], max(length, least))[:length]
	return buf
}

func (p *bufferPool) Put(buf *[]byte) { p.pool.Put(buf) }

// codec is gRPC's protobuf codec, with the short cuts for digest lists and updates.
type codec struct{ encoding.CodecV2 }

func newCodec() codec { return codec{encoding.GetCodecV2(grpcproto.Name)} }

func (c codec) Marshal(v any) (mem.BufferSlice, error) {
	list, ok := v.(*DigestList)
	if !ok {
		return c.CodecV2.Marshal(v)
	}
	buf := listBuffers.Get(0)
	*buf = list.appendResponse(*buf)
	return mem.BufferSlice{mem.NewBuffer(buf, &listBuffers)}, nil
}

func (c codec) Unmarshal(data mem.BufferSlice, v any) error {
	if request, ok := v.(*p4v1.WriteRequest); ok {
		return unmarshalWrite(data.Materialize(), request)
	}
	m, ok := v.(*Message)
	if !ok {
		return c.CodecV2.Unmarshal(data, v)
	}
	m.raw = m.raw[:0]
	for _, buf := range data {
		m.raw = append(m.raw, buf.ReadOnlyData()...)
	}
	return m.unmarshal(m.raw)
}
