package sct

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"
)

var kills = flag.Int("kills", 100, "how many times TestKill kills its child")

const victimVariable = "SCT_TEST_VICTIM"

func TestMain(m *testing.M) {
	if path := os.Getenv(victimVariable); path != "" {
		victim(path)
	}
	os.Exit(m.Run())
}

// The victim's keys are consecutive numbers. Its header says which of them the
// table has: none below gone, all from kept up to next, and perhaps next too.
const (
	gone = iota
	kept
	next
	shrinking

	victimBins = 2000
)

// victimBin gives a few bins many segments, and many bins a small one.
func victimBin(key uint64) uint32 {
	h := key * 0x9e3779b97f4a7c15
	return uint32(h >> 20 % [...]uint64{1, 3, 40, victimBins}[h>>62])
}

func victimValue(key uint64) value { return value{uint16(key * 31), uint32(key*77) | 1} }

// victim fills and empties a table for a minute, by which time it has been killed.
func victim(path string) {
	fmt.Println("opening")
	table, err := Open(path)
	if err != nil {
		panic(err)
	}
	fmt.Println("open")
	h := table.Header()
	set := func(word int, v uint64) { atomic.StoreUint64(&h[word], v) }
	sweep := func() {
		for bin := range uint32(victimBins) {
			scanAll(table, bin, func(s *Slot) bool { return s.Key() >= h[kept] })
		}
		set(gone, h[kept])
	}
	sweep()
	if table.Find(victimBin(h[next]), h[next]) != nil {
		set(next, h[next]+1)
	}
	for start := time.Now(); time.Since(start) < time.Minute; {
		for h[shrinking] == 0 && table.Total() < 100_000 {
			v := victimValue(h[next])
			table.Insert(victimBin(h[next]), h[next], v.dip, v.meta)
			set(next, h[next]+1)
		}
		set(shrinking, 1)
		if table.Total() > 50_000 {
			set(kept, h[next]-50_000)
			sweep()
		}
		for key := h[kept]; key < h[next]; key++ {
			set(kept, key+1)
			table.Delete(victimBin(key), table.Find(victimBin(key), key))
			set(gone, key+1)
		}
		set(shrinking, 0)
	}
	os.Exit(1)
}

func TestKill(t *testing.T) {
	path := filepath.Join(t.TempDir(), "sct")
	mustClose(t, mustOpen(t, path))
	rng := rand.New(rand.NewPCG(3, 4))
	var inserted uint64
	for i := 0; i < *kills || inserted < 200_000; i++ {
		// Every other kill is followed by one during recovery.
		kill(t, path, len("opening\nopen\n"), time.Duration(rng.Int64N(int64(8*time.Millisecond))))
		if i%2 == 1 {
			kill(t, path, len("opening\n"), time.Duration(rng.Int64N(int64(time.Millisecond))))
		}
		table := mustOpen(t, path)
		if err := table.Discarded(); err != nil {
			t.Fatalf("kill %d: %v", i, err)
		}
		checkSlabs(t, table)
		checkVictim(t, table)
		inserted = table.Header()[next]
		mustClose(t, table)
	}
}

// kill starts a victim, reads so many bytes from it, and kills it after a delay.
func kill(t *testing.T, path string, output int, delay time.Duration) {
	t.Helper()
	cmd := exec.Command(os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), victimVariable+"="+path), os.Stderr
	out, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	for range output {
		_, _ = out.Read(make([]byte, 1)) // an early end shows in the exit status
	}
	time.Sleep(delay)
	_ = cmd.Process.Kill()
	if err := cmd.Wait(); cmd.ProcessState.Exited() {
		t.Fatalf("the victim ended by itself: %v", err)
	}
}

func checkVictim(t *testing.T, table *Table) {
	t.Helper()
	h, sure := table.Header(), uint64(0)
	for bin := range uint32(victimBins) {
		scanAll(table, bin, func(s *Slot) bool {
			key := s.Key()
			if key < h[gone] || key > h[next] || victimBin(key) != bin ||
				(value{s.DIP(), s.Meta()}) != victimValue(key) || table.Find(bin, key) != s {
				t.Fatalf("bin %d has a stray or second entry %+v; header %v", bin, *s, h)
			}
			if key >= h[kept] && key < h[next] {
				sure++
			}
			return true
		})
	}
	if sure != h[next]-h[kept] {
		t.Fatalf("%d of %d entries are left", sure, h[next]-h[kept])
	}
}
