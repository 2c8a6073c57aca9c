package schema

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const (
	addressForm  = "an IPv4 or IPv6 address, such as 10.0.1.2 or 2001:db8::2"
	prefixesForm = "prefixes joined by commas, such as 10.0.0.0/8,2001:db8::/32"
)

var (
	dotted      = regexp.MustCompile(`^[0-9]+(\.[0-9]+){3}$`)
	leadingZero = regexp.MustCompile(`(^|\.)0[0-9]`)
	withPort    = regexp.MustCompile(`^(\[.*\]|[^:]*):([^:]*)$`)
)

// ParseAddress reads the address of one host, however it is spelt. An error
// gives the cause and the remedy, but not the value.
func ParseAddress(s string) (netip.Addr, error) {
	if _, port := SplitPort(s); port != "" {
		return netip.Addr{}, errors.New("give the address alone; the port has a field of its own")
	}
	prefix, err := parsePrefix(s, addressForm)
	switch addr := prefix.Addr(); {
	case err != nil:
		return netip.Addr{}, err
	case !prefix.IsSingleIP():
		return netip.Addr{}, errors.New("this is a network; give one address, without the prefix length")
	case addr.IsUnspecified() || addr.IsMulticast() || addr == netip.AddrFrom4([4]byte{255, 255, 255, 255}):
		return netip.Addr{}, errors.New("no host can have this address; use a unicast one")
	default:
		return addr, nil
	}
}

// SplitPort splits "address:port" or "[address]:port". Anything else, a bare
// IPv6 address included, has no port.
func SplitPort(s string) (address, port string) {
	if strings.Contains(s, ":") {
		if m := withPort.FindStringSubmatch(s); m != nil && m[2] != "" {
			return m[1], m[2]
		}
	}
	return s, ""
}

// parsePrefix reads an address with an optional length.
func parsePrefix(s, form string) (netip.Prefix, error) {
	host, length, hasLength := strings.Cut(s, "/")
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		host = host[1 : len(host)-1]
	}
	if strings.Contains(host, "%") {
		return netip.Prefix{}, errors.New("leave out the zone, which starts at '%'")
	}
	addr, err := netip.ParseAddr(host)
	if err != nil {
		if dotted.MatchString(host) && leadingZero.MatchString(host) {
			return netip.Prefix{}, errors.New("a leading zero is ambiguous, since some programs read it as octal; leave it out")
		}
		return netip.Prefix{}, errors.New("use " + form)
	}
	bits := addr.BitLen()
	if hasLength {
		n, err := strconv.ParseUint(length, 10, 8)
		if err != nil || int(n) > bits {
			return netip.Prefix{}, errors.New("use " + form)
		}
		bits = int(n)
	}
	if addr.Is4In6() && bits >= 96 {
		addr, bits = addr.Unmap(), bits-96
	}
	return netip.PrefixFrom(addr, bits), nil
}

func cleanPrefixes(s string) (string, error) {
	items := strings.FieldsFunc(s, func(r rune) bool { return r == ',' || isBlank(r) })
	if len(items) > MaxPrefixes {
		return "", fmt.Errorf("a list has at most %d prefixes; use wider ones", MaxPrefixes)
	}
	var clean []string
	for _, item := range items {
		prefix, err := parsePrefix(Trim(item), prefixesForm)
		if err != nil {
			return "", err
		}
		if text := prefix.Masked().String(); !slices.Contains(clean, text) {
			clean = append(clean, text)
		}
	}
	return strings.Join(clean, ","), nil
}
