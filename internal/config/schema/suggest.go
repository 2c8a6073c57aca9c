package schema

import (
	"fmt"
	"strings"
)

// Unknown reports a word that is none of the known ones, with the likeliest of
// them or, if none is near, with all. What says what they are, such as "field".
func Unknown(what, word string, known []string) error {
	if near := nearest(Fold(word), known); near != "" {
		return fmt.Errorf("unknown %s %s; did you mean %q?", what, Quote(word), near)
	}
	return fmt.Errorf("unknown %s %s; use %s", what, Quote(word), list(known, "or"))
}

func nearest(word string, known []string) string {
	if len(word) > MaxName {
		return ""
	}
	best, least := "", min(len(word)/3, 3)+1
	for _, candidate := range known {
		if d := distance(word, strings.ToLower(candidate)); d < least {
			best, least = candidate, d
		}
	}
	for _, candidate := range known {
		if best == "" && len(word) > 2 && strings.Contains(strings.ToLower(candidate), word) {
			best = candidate
		}
	}
	return best
}

// distance counts the insertions, deletions, changes and swaps of neighbours
// that turn a into b.
func distance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			if i == 0 || j == 0 {
				d[i][j] = i + j
				continue
			}
			change := 1
			if a[i-1] == b[j-1] {
				change = 0
			}
			d[i][j] = min(d[i-1][j]+1, d[i][j-1]+1, d[i-1][j-1]+change)
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				d[i][j] = min(d[i][j], d[i-2][j-2]+1)
			}
		}
	}
	return d[len(a)][len(b)]
}
