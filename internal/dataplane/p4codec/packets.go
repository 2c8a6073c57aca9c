package p4codec

import (
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// EncodePunt returns the packet that brings a punt to the agent.
func (p *Program) EncodePunt(punt pipeline.Punt) *p4v1.PacketIn {
	return &p4v1.PacketIn{Payload: punt.Frame, Metadata: p.packetIn.Metadata(uint64(punt.Sig), uint64(punt.Bin), uint64(punt.Port))}
}

// DecodePunt is the inverse of EncodePunt.
func (p *Program) DecodePunt(packet *p4v1.PacketIn) (pipeline.Punt, error) {
	v, err := p.packetIn.Parse(packet.Metadata)
	if err != nil {
		return pipeline.Punt{}, err
	}
	return pipeline.Punt{Sig: pipeline.Signature(v[0].Lo), Bin: pipeline.BinID(v[1].Lo), Port: uint16(v[2].Lo), Frame: packet.Payload}, nil
}

// EncodeRelease returns the packet that puts a punt through the pipeline again.
func (p *Program) EncodeRelease(punt pipeline.Punt) *p4v1.PacketOut {
	return &p4v1.PacketOut{Payload: punt.Frame, Metadata: p.packetOut.Metadata(uint64(punt.Port), 1)}
}

// DecodeRelease returns the port and frame of a released punt.
func (p *Program) DecodeRelease(packet *p4v1.PacketOut) (pipeline.Punt, error) {
	v, err := p.packetOut.Parse(packet.Metadata)
	if err != nil {
		return pipeline.Punt{}, err
	}
	if v[1].Lo == 0 {
		return pipeline.Punt{}, status.Error(codes.Unimplemented, "only released packets can be sent")
	}
	return pipeline.Punt{Port: uint16(v[0].Lo), Frame: packet.Payload}, nil
}
