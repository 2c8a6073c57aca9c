package bins

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func pool(weights ...uint64) []Server {
	servers := make([]Server, len(weights))
	for i, w := range weights {
		servers[i] = Server{Key: Hash(1, uint64(i)), Weight: w}
	}
	return servers
}

func randomPool(r *rand.Rand, n int) []Server {
	weights := make([]uint64, n)
	for i := range weights {
		weights[i] = []uint64{0, 1, 1, 2, 10, 65535}[r.IntN(6)]
	}
	weights[r.IntN(n)]++
	return pool(weights...)
}

func held(owners []int, servers int) []int {
	counts := make([]int, servers)
	for _, o := range owners {
		if o != None {
			counts[o]++
		}
	}
	return counts
}

func changed(a, b []int) (n int) {
	for i := range a {
		if a[i] != b[i] {
			n++
		}
	}
	return n
}

func checkFair(t *testing.T, owners []int, servers []Server) {
	t.Helper()
	if slices.Contains(owners, None) {
		t.Fatalf("a bin has no owner among %v", servers)
	}
	var total float64
	for _, s := range servers {
		total += float64(s.Weight)
	}
	for i, got := range held(owners, len(servers)) {
		if exact := float64(len(owners)) * float64(servers[i].Weight) / total; math.Abs(float64(got)-exact) >= 1 {
			t.Fatalf("server %d of %v has %d bins, and its exact share is %.2f", i, servers, got, exact)
		}
	}
}

func TestShares(t *testing.T) {
	for _, c := range []struct {
		bins       int
		weights    []uint64
		held, want []int
	}{
		{1000, []uint64{1, 10}, nil, []int{91, 909}},
		{1000, []uint64{1, 65535}, nil, []int{0, 1000}},
		{1000, []uint64{0, 0}, nil, []int{0, 0}},
		{10, []uint64{1, 1, 1}, []int{3, 3, 4}, []int{3, 3, 4}},
		{10, []uint64{1, 1, 1}, []int{4, 3, 3}, []int{4, 3, 3}},
		{2, []uint64{1, 1, 1, 1}, []int{0, 1, 0, 1}, []int{0, 1, 0, 1}},
	} {
		if got := Shares(c.bins, pool(c.weights...), c.held); !slices.Equal(got, c.want) {
			t.Errorf("%d bins by %v, holding %v: got %v, want %v", c.bins, c.weights, c.held, got, c.want)
		}
	}
}

func TestAssignMovesTheFewestAndCheapestBins(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		n, size := 1+r.IntN(300), 1+r.IntN(20)
		owners := slices.Repeat([]int{None}, n)
		for range 5 {
			servers, costs := randomPool(r, size), r.Perm(n)
			cost := func(bin int) float64 { return float64(costs[bin]) }
			next := Assign(owners, servers, cost)
			checkFair(t, next, servers)

			gained, before := 0, held(owners, size)
			for i, now := range held(next, size) {
				gained += max(now-before[i], 0)
			}
			if moved := changed(owners, next); moved != gained {
				t.Fatalf("%d bins moved where %d would do", moved, gained)
			}
			for gone := range owners {
				for kept := range owners {
					if owners[gone] == owners[kept] && next[gone] != owners[gone] && next[kept] == owners[kept] && costs[kept] < costs[gone] {
						t.Fatalf("bin %d moved, and the cheaper bin %d stayed", gone, kept)
					}
				}
			}
			if again := Assign(next, servers, cost); !slices.Equal(again, next) {
				t.Fatalf("the same weights moved %d bins", changed(again, next))
			}
			owners = next
		}
	}
}

func TestAssignWithNoServer(t *testing.T) {
	if got := Assign([]int{0, 1}, pool(0, 0), nil); !slices.Equal(got, []int{None, None}) {
		t.Fatalf("got %v", got)
	}
}

func TestConsistentIgnoresTheOrderOfServers(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 2))
	for range 200 {
		n, servers := 1+r.IntN(500), randomPool(r, 1+r.IntN(30))
		shuffled := slices.Clone(servers)
		r.Shuffle(len(shuffled), func(i, j int) { shuffled[i], shuffled[j] = shuffled[j], shuffled[i] })
		a, b := Consistent(n, servers), Consistent(n, shuffled)
		checkFair(t, a, servers)
		for bin := range a {
			if servers[a[bin]].Key != shuffled[b[bin]].Key {
				t.Fatalf("bin %d depends on the order of %v", bin, servers)
			}
		}
	}
}

func TestConsistentMovesLittle(t *testing.T) {
	const n = 1000
	for _, c := range []struct{ servers, atMost int }{{4, 300}, {9, 200}, {49, 80}} {
		servers := pool(slices.Repeat([]uint64{1}, c.servers+1)...)
		if moved := changed(Consistent(n, servers[:c.servers]), Consistent(n, servers)); moved > c.atMost {
			t.Errorf("one more server beside %d moved %d bins, want at most %d", c.servers, moved, c.atMost)
		}
	}
}

// Switches of different releases share traffic, so this table may never change.
func TestConsistentIsTheSameInEveryRelease(t *testing.T) {
	want := []int{3, 3, 3, 3, 3, 3, 3, 1, 1, 0, 1, 2, 2, 1, 0, 3}
	if got := Consistent(16, pool(1, 2, 1, 4)); !slices.Equal(got, want) {
		t.Fatalf("got %#v", got)
	}
}
