package cli

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/dev/agenttest"
)

// busySwitch returns an agent with connections open on the four servers of web.
func busySwitch(t *testing.T) (*agenttest.Rig, configShell, []agenttest.Conn) {
	t.Parallel()
	r := agenttest.New(t)
	r.Set("PRISM_GLOBAL|global", "close_linger_s", 0)
	r.AddWeb(4)
	r.Start()
	r.Settle()
	conns := r.Open(200)
	r.Await("PRISM_VIP_TABLE|web", "connections", 200)
	return r, configShell{r.Redis, t}, conns
}

func TestDryRunForetellsApply(t *testing.T) {
	r, s, conns := busySwitch(t)
	five := strings.Replace(s.run("export", "", 0, "s4"), "    dips:\n", "    dips:\n      s5: {address: 10.0.5.2}\n", 1)
	s.run("apply - --dry-run", five, 0, "12 bins would move")
	var report applyReport
	if err := json.Unmarshal([]byte(s.run("apply - --dry-run --json", five, 0, `"fits": true`)), &report); err != nil {
		t.Fatal(err)
	}
	s.run("apply - --wait --timeout 1m", five, 0, "1 added")
	got := r.Field("PRISM_DIP_TABLE|web|s5", "bins") + " " + r.Field("PRISM_UPDATE_TABLE|web", "pinned")
	if want := fmt.Sprint(report.Forecast.Bins, " ", report.Forecast.Pins); got != want {
		t.Errorf("bins and pins are %s, and were foretold as %s", got, want)
	}
	r.Intact(conns)
}

func TestWaitEndsWithTheDrain(t *testing.T) {
	r, s, conns := busySwitch(t)
	drained := strings.Fields(s.run("config pool scale-in web 2 --wait --timeout 0.3", "", exitTimeout, "the change goes on"))
	if len(drained) != 2 {
		t.Fatalf("scale-in names %v", drained)
	}
	r.Settle()
	r.Intact(conns)
	r.End(conns)
	s.run("config dip wait --timeout 1m web "+strings.Join(drained, " "), "", 0, "")
	for _, name := range drained {
		if status := r.Field("PRISM_DIP_TABLE|web|"+name, "status"); status != "drained" {
			t.Errorf("the wait ended while %s is %s", name, status)
		}
	}
	s.run("config pool scale-in web 9", "", exitFailure, "")
}

func TestOnlyForceCuts(t *testing.T) {
	r, s, conns := busySwitch(t)
	s.run("config vip set web --bins 500", "", exitFailure, "which has 200")
	s.run("config dip del web s1", "", 0, "")
	r.Settle()
	r.Intact(conns)

	s.run("config dip del web s1 --force --wait --timeout 1m", "", 0, "")
	if got, want := r.Broken(conns), agenttest.On(conns, 1); got != want || want == 0 {
		t.Errorf("%d connections are cut, want the %d of s1", got, want)
	}
	s.run("config vip set web --bins 500 --force --wait --timeout 1m", "", 0, "")
	if bins := r.Field("PRISM_VIP_TABLE|web", "bins"); bins != "500" {
		t.Errorf("the VIP has %s bins", bins)
	}
	r.Open(10)
	s.run("config vip del web --force --wait --timeout 1m", "", 0, "")
	if status := r.Field("PRISM_VIP_TABLE|web", "status"); status != "" {
		t.Errorf("the VIP is still %s", status)
	}
}

func TestVIPThatFindsNoRoomIsRefused(t *testing.T) {
	t.Parallel()
	r := agenttest.New(t)
	stop := r.Start()
	r.Fragment()
	s := configShell{r.Redis, t}
	const add = "config vip add big 10.201.0.1:80 --bins 65000"
	withBig := strings.Replace(s.run("export", "", 0, "vips:\n"), "vips:\n", "vips:\n  big: {address: 10.201.0.1, port: 80, bins: 65000}\n", 1)
	s.run(add, "", exitFailure, "no room for 65000 bins in a row")
	s.run("apply - --dry-run", withBig, exitFailure, "no room for 65000 bins in a row")
	s.run("apply -", withBig, exitFailure, "no room for 65000 bins in a row")
	if r.Config.Exists(t.Context(), "PRISM_VIP|big").Val() > 0 {
		t.Fatal("the refused VIP was written")
	}
	s.run("config vip add fits 10.201.0.2:80 --bins 62000", "", 0, "")

	stop()
	s.run(add, "", 0, "")
	r.Start()
	r.Await("PRISM_VIP_TABLE|big", "status", "error")
	s.run("config vip add small 10.201.0.3:80", "", 0, "") // another VIP's lack of room is not in its way
}
