// Package bins shares a VIP's bins among its servers by weight, and chooses
// which bins change hands. Servers are named by their index.
package bins

import (
	"cmp"
	"slices"
)

// None is the owner of a bin that has no server.
const None = -1

// Server is a candidate for bins. Key identifies it on every switch.
type Server struct {
	Key    uint64
	Weight uint64
}

// Shares divides n bins by largest remainder. Among equal remainders a spare
// bin stays with a server that holds one already; held may be nil.
func Shares(n int, servers []Server, held []int) []int {
	shares := make([]int, len(servers))
	var total uint64
	for _, s := range servers {
		total += s.Weight
	}
	if total == 0 {
		return shares
	}
	spare := n
	order := make([]int, len(servers))
	for i, s := range servers {
		shares[i] = int(uint64(n) * s.Weight / total)
		spare -= shares[i]
		order[i] = i
	}
	remainder := func(i int) uint64 { return uint64(n) * servers[i].Weight % total }
	holdsSpare := func(i int) int {
		if held != nil && held[i] > shares[i] {
			return 1
		}
		return 0
	}
	slices.SortFunc(order, func(a, b int) int {
		return cmp.Or(
			cmp.Compare(remainder(b), remainder(a)),
			cmp.Compare(holdsSpare(b), holdsSpare(a)),
			cmp.Compare(servers[a].Key, servers[b].Key),
		)
	})
	for _, i := range order[:spare] {
		shares[i]++
	}
	return shares
}

// Assign returns owners that match the weights and differ from the present ones
// in as few bins as possible. A server with too many gives up its cheapest.
func Assign(owners []int, servers []Server, cost func(bin int) float64) []int {
	held := make([]int, len(servers))
	for _, o := range owners {
		if o != None {
			held[o]++
		}
	}
	shares := Shares(len(owners), servers, held)

	type offer struct {
		bin  int
		cost float64
	}
	var offers []offer
	next := slices.Clone(owners)
	for bin, o := range owners {
		switch {
		case o == None || held[o] <= shares[o]:
		case shares[o] == 0:
			next[bin] = None
		default:
			offers = append(offers, offer{bin, cost(bin)})
		}
	}
	slices.SortFunc(offers, func(a, b offer) int {
		return cmp.Or(cmp.Compare(a.cost, b.cost), cmp.Compare(a.bin, b.bin))
	})
	for _, f := range offers {
		if o := owners[f.bin]; held[o] > shares[o] {
			held[o]--
			next[f.bin] = None
		}
	}

	// Takers take turns, so that an update which stops part-way has been fair.
	var takers []int
	for i := range servers {
		if held[i] < shares[i] {
			takers = append(takers, i)
		}
	}
	for bin := 0; len(takers) > 0; bin++ {
		if next[bin] != None {
			continue
		}
		taker := takers[0]
		takers = takers[1:]
		next[bin] = taker
		if held[taker]++; held[taker] < shares[taker] {
			takers = append(takers, taker)
		}
	}
	return next
}
