package agent_test

import (
	"flag"
	"testing"
)

// These tests mostly wait for timers, so more can run at once than there are cores.
func TestMain(m *testing.M) {
	if err := flag.Set("test.parallel", "8"); err != nil {
		panic(err)
	}
	m.Run()
}
