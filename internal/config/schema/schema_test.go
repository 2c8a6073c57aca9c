package schema

import (
	"strings"
	"testing"
)

func TestCleanValue(t *testing.T) {
	for _, c := range []struct {
		table *Table
		field string
		want  string // the clean value or, after "!", part of the error
		in    []string
	}{
		{VIP, "port", "80", []string{"80", " 80\r\n", `"80"`, "' 80 '", "“80”", "+80", "0080", "\ufeff80\u00a0"}},
		{VIP, "port", "!use a whole number from 1 to 65535", []string{"", "0", "65536", "-1", "80.0", "8e1", "0x50", "8_0", "1,000", "80s", "none", `"80`, "٨٠"}},
		{VIP, "idle_timeout", "900", []string{"900s", "900 S", "15m", "15 min", "900000ms"}},
		{VIP, "idle_timeout", "!of seconds", []string{"1500ms", "1d", "s", "15mm", "18446744073709551615h"}},
		{Pool, "health_interval_ms", "2000", []string{"2s"}},
		{Pool, "drain_timeout", "0", []string{"None", "0"}},
		{VIP, "mode", "nexthop", []string{"NextHop", " 'nexthop' "}},
		{VIP, "mode", `!mode "dsr": use nat, nexthop or vxlan`, []string{"dsr"}},
		{VIP, "advertise", "true", []string{"True", "yes", "ON", "1", "enabled"}},
		{VIP, "address", "10.0.0.1", []string{"10.0.0.1/32", "::ffff:10.0.0.1", "::FFFF:a00:1/128", "[10.0.0.1]"}},
		{VIP, "address", "2001:db8::1", []string{"2001:DB8:0:0:0:0:0:1", "2001:0db8::0001", "[2001:db8::1]", "2001:db8::1/128"}},
		{VIP, "address", "!octal", []string{"010.0.0.1", "10.0.0.001"}},
		{VIP, "address", "!network", []string{"10.0.0.1/24", "2001:db8::/64"}},
		{VIP, "address", "!port has a field", []string{"10.0.0.1:80", "[::1]:80"}},
		{VIP, "address", "!zone", []string{"fe80::1%eth0"}},
		{VIP, "address", "!unicast", []string{"0.0.0.0", "::", "224.0.0.1", "ff02::1", "255.255.255.255"}},
		{VIP, "address", "!use an IPv4 or IPv6 address", []string{"", "10.1", "167772161", "web.example", "10.0.0.256", "10.0.0.1/33"}},
		{Global, "nat_exempt", "10.0.0.0/8,2001:db8::1/128", []string{"10.1.2.3/8, 2001:DB8::1", "10.0.0.0/8 2001:db8::1/128,10.0.0.0/8,"}},
		{Global, "nat_exempt", "!at most 64", []string{strings.Repeat("::1,", 65)}},
		{Global, "target", "", []string{" ", `""`}},
		{Pool, "health_path", "!no spaces", []string{"healthz", "/a b", "/a\r\nHost: x"}},
		{Pool, "health_path", "!at most 4096 bytes", []string{strings.Repeat("/", 1<<20)}},
	} {
		f, err := c.table.Field(c.field)
		if err != nil {
			t.Fatal(err)
		}
		for _, in := range c.in {
			got, err := f.Clean(in)
			if part, bad := strings.CutPrefix(c.want, "!"); bad {
				if err == nil || !strings.Contains(err.Error(), part) || !strings.HasPrefix(err.Error(), c.field+" "+Quote(in)) {
					t.Errorf("%s %s: got %q, %v; want an error with %q", c.field, Quote(in), got, err, part)
				}
			} else if got != c.want || err != nil {
				t.Errorf("%s %q: got %q, %v; want %q", c.field, in, got, err, c.want)
			}
		}
	}
}

func TestDefaultsAreClean(t *testing.T) {
	for _, table := range Tables {
		for _, f := range table.Fields {
			if got, err := f.Clean(f.Default); f.Default != "" && got != f.Default {
				t.Errorf("%s: default %q cleans to %q, %v", f.Name, f.Default, got, err)
			}
		}
	}
}

func TestFieldSpellings(t *testing.T) {
	for in, want := range map[string]string{
		" Idle-Timeout ": "idle_timeout",
		"adress":         `unknown field "adress"; did you mean "address"?`,
		"prot":           `unknown field "prot"; did you mean "port"?`,
		"idle":           `unknown field "idle"; did you mean "idle_timeout"?`,
		"colour":         `unknown field "colour"; use address, port, pool,`,
	} {
		f, err := VIP.Field(in)
		if err == nil && f.Name != want || err != nil && !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, %v; want %s", in, f, err, want)
		}
	}
}
