// choose: the bin's server, unless a pin overrides it. The order matters. Pins
// are written before their bin, so a packet that sees the new bin sees its pin.
control Choose(inout meta_t meta) {
    action to_dip(bit<16> dip_id, bit<1> hold, bit<1> relearn) {
        meta.dip = dip_id;
        meta.hold = hold == 1;
        meta.relearn = relearn == 1;
    }

    // Not an action selector: P4Runtime does not say which member a hash picks.
    table ecmp {
        key = { meta.bin: exact @name("bin"); }
        actions = { to_dip; @defaultonly NoAction; }
        const default_action = NoAction;
        size = BINS;
    }

    direct_counter(CounterType.packets) pin_hits;
    bit<16> pinned_to = 0;

    // With dip_id 0 the entry only counts, which is the keep-alive test.
    action pin(bit<16> dip_id) {
        pinned_to = dip_id;
    }

    table migrated_connection {
        key = { meta.signature: exact @name("signature"); }
        actions = { pin; @defaultonly NoAction; }
        const default_action = NoAction;
        counters = pin_hits;
        size = PINS;
    }

    apply {
        ecmp.apply();
        migrated_connection.apply();
        if (pinned_to != 0) {
            meta.dip = pinned_to;
            meta.pinned = true;
        }
    }
}
