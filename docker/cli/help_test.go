package cli_test

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

var (
	optionLine  = regexp.MustCompile(`(?m)^ {2,6}(?:-\w, )?(--[a-z-]+)`)
	commandList = regexp.MustCompile(`Commands:\n((?:  .*\n)+)`)
	commandLine = regexp.MustCompile(`(?m)^  ([a-z-]+)`)
)

// listed returns what a help text lists, less what only one side has.
func listed(line *regexp.Regexp, text string) (names []string) {
	for _, match := range line.FindAllStringSubmatch(text, -1) {
		if !slices.Contains([]string{"--help", "--db-config", "--stdin-name"}, match[1]) {
			names = append(names, match[1])
		}
	}
	slices.Sort(names)
	return names
}

func TestSameCommandsAndFlags(t *testing.T) {
	t.Parallel()
	s := newSession(t)
	var compare func(ours, theirs string)
	compare = func(ours, theirs string) {
		a, b := s.prism(ours+" --help"), s.sonic(theirs+" --help")
		if got, want := listed(optionLine, b.Out), listed(optionLine, a.Out); b.Code != 0 || !slices.Equal(got, want) {
			t.Errorf("%s: has the flags %v, want %v %s", theirs, got, want, b.Err)
		}
		commands := listed(commandLine, commandList.FindString(a.Out))
		if len(commands) == 0 && !strings.Contains(b.Out, "Example:\n    "+theirs) {
			t.Errorf("%s: the help has no example", theirs)
		}
		for _, name := range commands {
			compare(ours+" "+name, theirs+" "+name)
		}
	}
	compare("config", "config prism")
	compare("apply", "config prism apply")
	compare("export", "config prism export")
	compare("show", "show prism")
	compare("trace", "show prism trace")
	compare("doctor", "show prism doctor")
	compare("clear", "sonic-clear prism")
}

func TestCompletion(t *testing.T) {
	t.Parallel()
	s := newSession(t)
	s.prism("apply ../../examples/prism.yaml")
	s.redis("STATE_DB HSET PRISM_VIP_TABLE|web status active")
	for line, want := range map[string]string{
		"config prism dip dr":               "drain",
		"config prism vip set w":            "web",
		"config prism dip drain a":          "api",
		"config prism dip drain web s":      "s1 s2 s3",
		"config prism vip set web --mode n": "nat nexthop",
		"show prism dips w":                 "web",
	} {
		all := words(line)
		variable, got := "_"+strings.ToUpper(all[0])+"_COMPLETE", ""
		s.env["COMP_WORDS"], s.env["COMP_CWORD"] = line, strconv.Itoa(len(all)-1)
		for _, s.env[variable] = range []string{"bash_complete", "complete"} { // Click 8's request, and Click 7's
			if out := s.sonic(all[0]).Out; !strings.HasPrefix(out, "Usage") {
				got += out
			}
		}
		if got = strings.Join(strings.Fields(strings.ReplaceAll(got, "plain,", "")), " "); got != want {
			t.Errorf("%s: completes to %q, want %q", line, got, want)
		}
	}
}
