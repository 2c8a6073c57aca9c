package schema

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// Stored returns the field's name in Redis.
func (f *Field) Stored() string {
	if f.Kind == Prefixes {
		return f.Name + "@"
	}
	return f.Name
}

// Clean returns a value in its one canonical spelling. The empty result, which
// only text and lists have, means that the field is not set. An error names the
// field, the value and the remedy.
func (f *Field) Clean(value string) (string, error) {
	if len(value) > MaxValue {
		return "", fmt.Errorf("%s %s: a value has at most %d bytes", f.Name, Quote(value), MaxValue)
	}
	clean, err := f.clean(Trim(value))
	if err != nil {
		return "", fmt.Errorf("%s %s: %w", f.Name, Quote(value), err)
	}
	return clean, nil
}

func (f *Field) clean(s string) (string, error) {
	switch f.Kind {
	case Number:
		if n, ok := f.number(strings.ToLower(s)); ok && n >= f.Min && n <= f.Max {
			return strconv.FormatUint(n, 10), nil
		}
	case Choice:
		if s = strings.ToLower(s); slices.Contains(f.Choices, s) {
			return s, nil
		}
	case Bool:
		switch strings.ToLower(s) {
		case "true", "yes", "on", "1", "enabled":
			return "true", nil
		case "false", "no", "off", "0", "disabled":
			return "false", nil
		}
	case Address:
		addr, err := ParseAddress(s)
		return addr.String(), err
	case Prefixes:
		return cleanPrefixes(s)
	case Text:
		if s == "" || f.Pattern.MatchString(s) {
			return s, nil
		}
	}
	return "", errors.New("use " + f.Values())
}

// Values says in words what the field takes.
func (f *Field) Values() string {
	switch f.Kind {
	case Number:
		unit := map[string]string{"s": " of seconds", "ms": " of milliseconds"}[f.Unit]
		s := fmt.Sprintf("a whole number%s from %d to %d", unit, f.Min, f.Max)
		if f.None {
			s += ", where 0 is none"
		}
		return s
	case Choice:
		return list(f.Choices, "or")
	case Bool:
		return "true or false"
	case Address:
		return addressForm
	case Prefixes:
		return prefixesForm
	}
	return f.Form
}

var milliseconds = map[string]uint64{"ms": 1, "s": 1e3, "m": 60e3, "min": 60e3, "h": 3600e3}

// number reads a decimal number. A time may bring its own unit, as in "15m".
func (f *Field) number(s string) (uint64, bool) {
	if f.None && s == "none" {
		return 0, true
	}
	digits := strings.TrimRight(s, "hmins")
	unit := s[len(digits):]
	n, err := strconv.ParseUint(strings.TrimPrefix(strings.TrimRight(digits, " "), "+"), 10, 64)
	if err != nil || unit == "" {
		return n, err == nil
	}
	from, to := milliseconds[unit], milliseconds[f.Unit]
	over, ms := bits.Mul64(n, from)
	if from == 0 || to == 0 || over != 0 {
		return 0, false
	}
	return ms / to, ms%to == 0
}

// Trim removes what typing and pasting leave around a value: white space,
// invisible marks and one pair of quotes.
func Trim(s string) string {
	s = strings.TrimFunc(s, isBlank)
	for _, pair := range [][2]string{{`"`, `"`}, {`'`, `'`}, {"“", "”"}, {"‘", "’"}} {
		if inner, ok := strings.CutPrefix(s, pair[0]); ok {
			if inner, ok = strings.CutSuffix(inner, pair[1]); ok {
				return strings.TrimFunc(inner, isBlank)
			}
		}
	}
	return s
}

func isBlank(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' }

// Quote makes users' text fit to stand in a message: quoted, on one line, and short.
func Quote(s string) string {
	const most = 80
	n := 0
	for i := range s {
		if n++; n > most {
			return strconv.Quote(s[:i]) + "..."
		}
	}
	return strconv.Quote(s)
}

// list joins words as a sentence does.
func list(words []string, conjunction string) string {
	last := len(words) - 1
	if last == 0 {
		return words[0]
	}
	return strings.Join(words[:last], ", ") + " " + conjunction + " " + words[last]
}

// Words lists the field's values, if they are few.
func (f *Field) Words() []string {
	if f.Kind == Bool {
		return []string{"true", "false"}
	}
	return f.Choices
}
