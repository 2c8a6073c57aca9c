// admit: a client's SYN passes the VIP's meter and takes its bin's next number.
// This comes before the bin is read: an agent that sets a hold and then reads
// the count knows that every SYN with a higher number has met the hold.
control Admit(inout meta_t meta) {
    meter(VIPS, MeterType.packets) syn_meter;

    // P4Runtime cannot read a register on BMv2, so a counter is stepped beside it.
    register<bit<32>>(BINS) syn_numbers;
    counter(BINS, CounterType.packets) bin_syns;

    apply {
        bit<2> colour = V1MODEL_METER_COLOR_GREEN;
        if (meta.closed) {
            meta.reason = REASON_VIP_CLOSED;
        } else if (!meta.released) {
            syn_meter.execute_meter((bit<32>)meta.vip, colour);
            if (colour != V1MODEL_METER_COLOR_GREEN) {
                meta.reason = REASON_SYN_RATE_LIMIT;
            }
        }
        if (meta.reason == REASON_NONE) {
            @atomic {
                syn_numbers.read(meta.number, meta.bin);
                syn_numbers.write(meta.bin, meta.number + 1);
                bin_syns.count(meta.bin);
            }
        }
    }
}
