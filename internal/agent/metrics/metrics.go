// Package metrics serves the agent's reports to Prometheus. Labels name only
// what is configured, never a client, so the limits of the configuration bound
// the number of series.
package metrics

import (
	"slices"
	"strings"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/sonic/statedb"
)

// Collector is a prometheus.Collector of the latest report. Its zero value has none.
type Collector struct {
	latest atomic.Pointer[reading]
}

type reading struct {
	*statedb.Report
	totals core.Totals
}

// Set replaces the report, which must not change afterwards.
func (c *Collector) Set(r *statedb.Report, t core.Totals) { c.latest.Store(&reading{r, t}) }

// Describe describes nothing, which leaves the collector unchecked.
func (c *Collector) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (c *Collector) Collect(out chan<- prometheus.Metric) {
	if r := c.latest.Load(); r != nil {
		e := emitter{out, map[string]*prometheus.Desc{}}
		e.agent(r)
		e.vips(r)
		e.dips(r)
	}
}

func (e emitter) agent(r *reading) {
	a, t := r.Agent, r.totals
	e.gauge("info", "The agent's version.", 1, "version", a.Version)
	e.gauge("running", "Whether the agent is configured and in charge of its target.", flag(a.Status == statedb.Running))
	e.gauge("heartbeat_timestamp_seconds", "When these figures were taken.", float64(a.Heartbeat))
	e.gauge("config_errors", "Rows of the configuration that are refused.", float64(len(r.Errors)))
	e.gauge("sct_entries", "Connections that are tracked.", float64(a.SCTEntries))
	e.gauge("sct_capacity", "The most connections that can be tracked.", float64(a.SCTCapacity))
	e.gauge("mct_entries", "Connections that are pinned.", float64(a.MCTEntries))
	e.gauge("mct_tests", "MCT entries that test an idle connection, and give way to pins.", float64(a.MCTTests))
	e.gauge("mct_capacity", "The most connections that can be pinned.", float64(a.MCTCapacity))
	e.gauge("longest_pause_seconds", "The longest that learning has waited for other work.", float64(a.LongestPause)/1e6)
	e.counter("events_total", "Events read from the target.", t.Events)
	e.counter("lost_events_total", "Events that the target numbered and that never came.", t.LostEvents)
	e.counter("opened_connections_total", "Connections added to the SCT.", t.Opened)
	e.counter("untracked_connections_total", "Connections that the SCT had no room for.", t.Refused)
	e.counter("cut_connections_total", "Connections cut by a failure, a deadline or force.", t.Cut)
	e.counter("pins_total", "Pins written.", t.Pinned)
	e.counter("moved_bins_total", "Bins that changed server.", t.BinsMoved)
	e.counter("dropped_syns_total", "Held SYNs dropped past the cap.", t.DroppedSYNs)
	e.counter("diverted_syns_total", "Held SYNs that were pinned to the next server of a diverted bin.", t.DivertedSYNs)
	e.counter("lease_lapses_total", "Times that the switch stopped holding SYNs for an absent agent.", t.Lapses)
	e.counter("write_errors_total", "Writes that the target refused.", t.WriteErrors)
	for reason, n := range t.Removed {
		e.counter("removed_connections_total", "Connections removed from the SCT.", n, "reason", core.Reason(reason).String())
	}
	lacking := strings.Split(a.Unavailable, ",")
	for _, feature := range []string{"divert", "lease"} {
		e.gauge("feature_unavailable", "Whether the target lacks a feature.", flag(slices.Contains(lacking, feature)), "feature", feature)
	}
	for reason, packets := range r.Drops {
		if statedb.Dropped(reason) {
			e.counter("dropped_packets_total", "Packets that the data plane dropped.", packets, "reason", reason)
		} else {
			e.counter("passed_packets_total", "Packets that the data plane could not read, and passed on.", packets, "reason", reason)
		}
	}
	e.holdTimes(t.HoldTimes[:])
}

// holdTimes makes a histogram of counts by whole milliseconds.
func (e emitter) holdTimes(counts []uint64) {
	bounds := map[int]bool{1: true, 2: true, 5: true, 10: true, 20: true, 50: true, 100: true}
	buckets, total, sum := map[float64]uint64{}, uint64(0), 0.0
	for ms, n := range counts {
		total, sum = total+n, sum+float64(n)*(float64(ms)+0.5)/1000
		if bounds[ms+1] {
			buckets[float64(ms+1)/1000] = total
		}
	}
	desc := prometheus.NewDesc(prefix+"syn_hold_seconds", "How long SYNs were held by the agent.", nil, nil)
	e.out <- prometheus.MustNewConstHistogram(desc, total, sum, buckets)
}

func (e emitter) vips(r *reading) {
	for _, v := range r.VIPs {
		for _, status := range []core.VIPState{core.VIPActive, core.VIPUpdating, core.VIPWaiting, core.VIPError} {
			e.gauge("vip_status", "1 for the VIP's status.", flag(v.Status == string(status)), "vip", v.Name, "status", string(status))
		}
		e.gauge("vip_serving", "Whether a new connection would reach a server.", flag(v.Serving), "vip", v.Name)
		e.gauge("vip_connections", "The VIP's tracked connections.", float64(v.Connections), "vip", v.Name)
		e.gauge("vip_pinned", "The VIP's pinned connections.", float64(v.Pinned), "vip", v.Name)
		e.counter("vip_packets_total", "Packets from the VIP's clients.", v.Packets, "vip", v.Name)
		e.counter("vip_bytes_total", "Bytes from the VIP's clients.", v.Bytes, "vip", v.Name)
	}
	for _, s := range r.SCTs {
		e.gauge("vip_incomplete_bins", "Bins that may carry unknown connections.", float64(s.IncompleteBins), "vip", s.VIP)
	}
	for _, u := range r.Updates {
		e.gauge("vip_bins_left", "Bins that have neither moved nor been diverted yet.", float64(u.BinsLeft), "vip", u.VIP)
		e.gauge("vip_bins_diverted", "Bins that send only new connections to their next server.", float64(u.BinsDiverted), "vip", u.VIP)
	}
}

func (e emitter) dips(r *reading) {
	for _, d := range r.DIPs {
		labels := []string{"vip", d.VIP, "dip", d.Name}
		e.gauge("dip_status", "1, with the server's status.", 1, "vip", d.VIP, "dip", d.Name, "status", d.Status)
		e.gauge("dip_bins", "The server's bins.", float64(d.Bins), labels...)
		e.gauge("dip_connections", "The server's tracked connections.", float64(d.Connections), labels...)
		e.gauge("dip_drain_left_seconds", "How long the server's drain lasts if no further packet comes.", float64(d.DrainLeft), labels...)
		e.counter("dip_packets_total", "Packets sent to the server.", d.Packets, labels...)
		e.counter("dip_bytes_total", "Bytes sent to the server.", d.Bytes, labels...)
	}
}

const prefix = "prism_"

// emitter sends metrics, whose labels are given as pairs of name and value.
type emitter struct {
	out   chan<- prometheus.Metric
	descs map[string]*prometheus.Desc
}

func (e emitter) gauge(name, help string, value float64, labels ...string) {
	e.emit(prometheus.GaugeValue, name, help, value, labels)
}

func (e emitter) counter(name, help string, value uint64, labels ...string) {
	e.emit(prometheus.CounterValue, name, help, float64(value), labels)
}

func (e emitter) emit(kind prometheus.ValueType, name, help string, value float64, labels []string) {
	var names, values []string
	for i := 0; i < len(labels); i += 2 {
		names, values = append(names, labels[i]), append(values, labels[i+1])
	}
	if e.descs[name] == nil {
		e.descs[name] = prometheus.NewDesc(prefix+name, help, names, nil)
	}
	metric, err := prometheus.NewConstMetric(e.descs[name], kind, value, values...)
	if err != nil {
		metric = prometheus.NewInvalidMetric(e.descs[name], err)
	}
	e.out <- metric
}

func flag(on bool) float64 {
	if on {
		return 1
	}
	return 0
}
