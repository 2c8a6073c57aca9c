// Prism's pipeline: a layer-4 load balancer that stands in front of a switch's
// fixed pipeline. internal/dataplane/xdp and internal/dev/model run the same stages.

#include <core.p4>
#include <v1model.p4>

#include "include/constants.p4"
#include "include/headers.p4"
#include "include/checksum.p4"

#include "stages/parse.p4"
#include "stages/classify.p4"
#include "stages/sign.p4"
#include "stages/admit.p4"
#include "stages/choose.p4"
#include "stages/tcp_trap.p4"
#include "stages/translate.p4"
#include "stages/tunnel.p4"
#include "stages/forward.p4"

control Balance(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    // Indexed by the REASON constants.
    counter(REASONS, CounterType.packets) reasons;

    Inspect() inspect;
    Classify() classify;
    Sign() sign;
    Admit() admit;
    Choose() choose;
    TCPTrap() tcp_trap;
    Forward() forward;
    Translate() translate_reply;

    apply {
        if (std.ingress_port >= FIXED_PORTS && !meta.released) {
            // What the fixed pipeline sends goes straight to the wire.
            std.egress_spec = std.ingress_port - FIXED_PORTS;
            return;
        }
        std.egress_spec = FIXED_PORTS + (bit<9>)meta.port;

        inspect.apply(hdr, meta, std);
        if (meta.readable) {
            classify.apply(hdr, meta);
        }
        if (meta.side != SIDE_NONE && meta.reason == REASON_NONE) {
            sign.apply(hdr, meta);
            if (meta.syn) {
                admit.apply(meta);
            }
        }
        if (meta.side != SIDE_NONE && meta.reason == REASON_NONE) {
            if (meta.side == SIDE_CLIENT) {
                choose.apply(meta);
            }
            if (hdr.tcp.isValid()) {
                tcp_trap.apply(hdr, meta, std);
            }
            if (meta.side == SIDE_SERVER) {
                if (meta.dip != 0) {
                    translate_reply.apply(hdr, meta);
                }
            } else if (!hdr.packet_in.isValid()) {
                forward.apply(hdr, meta, std);
            }
        }

        if (meta.reason != REASON_NONE) {
            reasons.count((bit<32>)meta.reason);
            if (meta.reason < REASON_PASSED_UNREADABLE && meta.reason != REASON_TOO_BIG) {
                mark_to_drop(std);
            }
        }
    }
}

control NoEgress(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    apply {}
}

// Checksums are adjusted where a field changes, so that a packet which arrives
// damaged stays so, and one that is not ours is not touched.
control NoChecksums(inout headers_t hdr, inout meta_t meta) {
    apply {}
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

// The P4Info repeats this, which tells the agent that a released SYN passes a hold by its pin.
@prism_feature("divert")
V1Switch(Parse(), NoChecksums(), Balance(), NoEgress(), NoChecksums(), Deparse()) main;
