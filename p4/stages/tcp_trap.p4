// The repeat filter decides how an ordinary packet of a relearning bin is
// reported. A slot remembers one signature for a second. A collision costs a
// report too many, never one too few.
control RepeatFilter(in meta_t meta, in bit<48> now, inout bit<4> kind, out bit<12> syn_number) {
    // Signature (64 bits), time (48), the kind last seen (4), its number (12).
    register<bit<128>>(FILTER_SLOTS) slots;

    apply {
        bit<32> index = (bit<32>)(meta.hash[15:0] ^ meta.vip);
        bit<128> slot;
        @atomic {
            slots.read(slot, index);
            syn_number = slot[11:0];
            if (kind == KIND_DATA && slot[127:64] == meta.signature && now - slot[63:16] < FILTER_MICROSECONDS) {
                if (slot[15:12] == KIND_SYN) {
                    kind = KIND_HANDSHAKE;
                } else if (slot[15:12] == KIND_DATA) {
                    kind = KIND_NONE;
                }
            }
            if (kind != KIND_NONE) {
                slots.write(index, meta.signature ++ now ++ kind ++ meta.number[11:0]);
            }
        }
    }
}

// tcp_trap: what the agent learns from a segment, and whether a SYN waits for it.
control TCPTrap(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    register<bit<32>>(BINS) other_numbers;
    counter(BINS, CounterType.packets) bin_others;
    RepeatFilter() repeat_filter;

    apply {
        bit<4> kind = KIND_NONE;
        if (meta.side == SIDE_SERVER) {
            if (hdr.tcp.rst == 1) {
                kind = KIND_SERVER_RST;
            } else if (hdr.tcp.syn == 1 && hdr.tcp.ack == 1) {
                kind = KIND_SYN_ACK;
            } else if (hdr.tcp.fin == 1) {
                kind = KIND_SERVER_FIN;
            }
        } else if (meta.syn) {
            kind = KIND_HELD_SYN;
            // A released SYN follows its pin, also on a held bin: that is how the agent diverts it.
            if (meta.pinned && !meta.released || !meta.pinned && meta.hold) {
                hdr.packet_in.setValid();
                hdr.packet_in = { meta.signature, meta.bin, meta.port };
                std.egress_spec = CPU_PORT;
            } else if (meta.dip != 0) {
                kind = KIND_SYN;
            }
        } else if (meta.dip != 0) {
            if (hdr.tcp.rst == 1) {
                kind = KIND_CLIENT_RST;
            } else if (hdr.tcp.fin == 1) {
                kind = KIND_CLIENT_FIN;
            } else if (meta.relearn) {
                kind = KIND_DATA;
            }
        }

        bit<12> syn_number = 0;
        if (meta.relearn && (kind == KIND_SYN || kind == KIND_DATA)) {
            repeat_filter.apply(meta, std.ingress_global_timestamp, kind, syn_number);
        }
        if (kind != KIND_NONE) {
            if (!meta.syn) {
                @atomic {
                    other_numbers.read(meta.number, meta.bin);
                    other_numbers.write(meta.bin, meta.number + 1);
                    bin_others.count(meta.bin);
                }
            }
            bit<24> number = meta.number[23:0];
            if (kind == KIND_HANDSHAKE) {
                number = syn_number ++ meta.number[11:0];
            }
            digest<event_t>(1, { meta.signature, kind ++ meta.bin[19:0] ++ meta.dip ++ number });
        }
    }
}
