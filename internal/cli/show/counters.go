package show

import (
	"context"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/sonic"
)

const baselineVersion = 1

// traffic is a VIP's counters, or with a DIP those of one of its servers.
type traffic struct {
	VIP     string `json:"vip"`
	DIP     string `json:"dip,omitempty"`
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

// counters is a reading. Stored, it is the baseline that later ones count from.
type counters struct {
	Version int               `json:"version"`
	Time    time.Time         `json:"time"`
	VIPs    []traffic         `json:"vips"`
	DIPs    []traffic         `json:"dips"`
	Drops   map[string]uint64 `json:"drops"`
}

// BaselinePath returns where this user keeps the baseline of one switch.
func BaselinePath(dbConfig string) (string, error) {
	dbConfig, err := filepath.Abs(dbConfig)
	if err != nil {
		return "", err
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", fmt.Errorf("nowhere to keep the counters' baseline: %w", err)
	}
	return filepath.Join(cache, "prism", fmt.Sprintf("counters-%08x.json", crc32.ChecksumIEEE([]byte(dbConfig)))), nil
}

func (s *State) counters(ctx context.Context, countersDB *sonic.DB, vip string) (*counters, error) {
	c := &counters{Version: baselineVersion, Time: s.now, VIPs: []traffic{}, DIPs: []traffic{}}
	vips, err := s.vips(ctx, vip)
	if err != nil {
		return nil, err
	}
	dips, err := s.dips(ctx, vip)
	if err != nil {
		return nil, err
	}
	for _, v := range vips {
		c.VIPs = append(c.VIPs, traffic{v.Name, "", v.Packets, v.Bytes})
	}
	for _, d := range dips {
		c.DIPs = append(c.DIPs, traffic{d.VIP, d.Name, d.Packets, d.Bytes})
	}
	c.Drops, err = statedb.ReadDrops(ctx, countersDB)
	return c, err
}

// ClearCounters stores a baseline. As with SONiC's own counters, nothing is reset.
func (s *State) ClearCounters(ctx context.Context, countersDB *sonic.DB, baseline string) error {
	c, err := s.counters(ctx, countersDB, "")
	if err != nil {
		return err
	}
	data, err := json.Marshal(c)
	if err == nil {
		err = os.MkdirAll(filepath.Dir(baseline), 0o700)
	}
	if err != nil {
		return err
	}
	return os.WriteFile(baseline, data, 0o600)
}

// Counters lists traffic and drops, since the baseline if that file holds one.
func (s *State) Counters(ctx context.Context, countersDB *sonic.DB, baseline, vip string) (*Page, error) {
	c, err := s.counters(ctx, countersDB, vip)
	if err != nil {
		return nil, err
	}
	var blocks []Block
	content := map[string]any{"vips": c.VIPs, "dips": c.DIPs, "drops": c.Drops}
	var base counters
	if data, _ := os.ReadFile(baseline); json.Unmarshal(data, &base) == nil && base.Version == baselineVersion {
		c.subtract(&base)
		var note Block
		note.line("Last cleared at %s.", base.Time.Format(time.DateTime))
		blocks, content["cleared"] = append(blocks, note), base.Time.Unix()
	}

	t := table("VIP", "DIP", "Packets", "Bytes")
	servers := map[string][]traffic{}
	for _, d := range c.DIPs {
		servers[d.VIP] = append(servers[d.VIP], d)
	}
	for _, v := range c.VIPs {
		t.row(v.VIP, "(all)", v.Packets, v.Bytes)
		for _, d := range servers[v.VIP] {
			t.row(d.VIP, d.DIP, d.Packets, d.Bytes)
		}
	}
	drops := table("Reason", "Packets")
	for _, reason := range slices.Sorted(maps.Keys(c.Drops)) {
		drops.row(reason, c.Drops[reason])
	}
	return s.page(content, append(blocks, t, drops)...), nil
}

// subtract leaves alone a counter that is below its baseline: it has started again since.
func (c *counters) subtract(base *counters) {
	before := map[[2]string]traffic{}
	for _, t := range slices.Concat(base.VIPs, base.DIPs) {
		before[[2]string{t.VIP, t.DIP}] = t
	}
	for _, list := range [][]traffic{c.VIPs, c.DIPs} {
		for i, t := range list {
			if b := before[[2]string{t.VIP, t.DIP}]; t.Packets >= b.Packets && t.Bytes >= b.Bytes {
				list[i].Packets, list[i].Bytes = t.Packets-b.Packets, t.Bytes-b.Bytes
			}
		}
	}
	for reason, n := range c.Drops {
		if n >= base.Drops[reason] {
			c.Drops[reason] = n - base.Drops[reason]
		}
	}
}
