package bins

import (
	"cmp"
	"slices"
)

// Consistent returns owners for n bins that depend only on the servers' keys
// and weights. Each server has its own endless list of preferred bins; they take
// turns at the next on their lists until each has its share. A small change of
// pool leaves most bins where they were.
//
// Switches of different releases must agree, so the result may never change.
func Consistent(n int, servers []Server) []int {
	owners := make([]int, n)
	for bin := range owners {
		owners[bin] = None
	}
	shares := Shares(n, servers, nil)
	var takers []int
	for i, share := range shares {
		if share > 0 {
			takers = append(takers, i)
		}
	}
	slices.SortFunc(takers, func(a, b int) int { return cmp.Compare(servers[a].Key, servers[b].Key) })
	for turn := uint64(0); len(takers) > 0; turn++ {
		left := takers[:0]
		for _, i := range takers {
			if bin := Hash(servers[i].Key, turn) % uint64(n); owners[bin] == None {
				owners[bin] = i
				shares[i]--
			}
			if shares[i] > 0 {
				left = append(left, i)
			}
		}
		takers = left
	}
	return owners
}

// Hash returns the i-th number of the SplitMix64 sequence that starts at seed.
func Hash(seed, i uint64) uint64 {
	x := seed + (i+1)*0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
