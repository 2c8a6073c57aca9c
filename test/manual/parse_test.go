package manual_test

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/cli"
)

// topLevel lists the commands that SONiC has under config or show, and the binary has not.
var topLevel = map[string][]string{"config": {"apply", "export"}, "show": {"trace", "doctor"}}

// check finds what can be known to be wrong with a command without running it.
func check(words []string, whole bool) error {
	switch name := words[0]; {
	case name == "prism":
		return cli.Check(words[1:], whole)
	case (name == "config" || name == "show") && len(words) > 1 && words[1] == "prism":
		if len(words) > 2 && slices.Contains(topLevel[name], words[2]) {
			return cli.Check(words[2:], whole)
		}
		return cli.Check(append([]string{name}, words[2:]...), whole)
	case name == "make":
		return checkMake(words[1:])
	case name == "go":
		return checkGo(words[1:])
	case strings.HasSuffix(name, ".sh"):
		script, err := os.ReadFile(filepath.Join(root, name))
		for _, word := range words[1:] {
			if err == nil && strings.HasPrefix(word, "--") && !strings.Contains(string(script), word) {
				err = fmt.Errorf("%s has no option %s", name, word)
			}
		}
		return err
	}
	return nil
}

func checkMake(words []string) error {
	makefile, err := os.ReadFile(filepath.Join(root, "Makefile"))
	for _, word := range words {
		if err == nil && !strings.ContainsAny(word, "=-") && !strings.Contains(string(makefile), "\n"+word+":") {
			err = fmt.Errorf("the Makefile has no target %s", word)
		}
	}
	return err
}

// checkGo wants the packages to exist, and the tests that are named to be in them.
func checkGo(words []string) error {
	var source strings.Builder
	for _, word := range words {
		if !strings.HasPrefix(word, "./") {
			continue
		}
		err := filepath.WalkDir(filepath.Join(root, strings.TrimSuffix(word, "...")), func(path string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, "_test.go") {
				return err
			}
			text, err := os.ReadFile(path)
			source.Write(text)
			return err
		})
		if err != nil {
			return err
		}
	}
	functions := regexp.MustCompile(`(?m)^func ((?:Test|Benchmark|Fuzz|Example)\w*)`).FindAllStringSubmatch(source.String(), -1)
	for i := 1; i < len(words) && source.Len() > 0; i++ {
		if !slices.Contains([]string{"-run", "-bench", "-fuzz"}, words[i-1]) || words[i] == "^$" {
			continue
		}
		name, _, _ := strings.Cut(words[i], "/")
		pattern, err := regexp.Compile(name)
		if err != nil || !slices.ContainsFunc(functions, func(f []string) bool { return pattern.MatchString(f[1]) }) {
			return fmt.Errorf("no test matches %s", name)
		}
	}
	return nil
}

func problems(examples []example) (found []string) {
	for _, e := range examples {
		for _, words := range e.calls {
			if err := check(words, e.whole); err != nil && !e.meantToFail() {
				found = append(found, fmt.Sprintf("%s: %s: %v", e.where, e.text, err))
			}
		}
	}
	return found
}

func (e example) meantToFail() bool { return strings.Contains(e.text, "# fails") }

func TestEveryCommandParses(t *testing.T) {
	total := 0
	for _, examples := range pages(t) {
		total += len(examples)
		for _, problem := range problems(examples) {
			t.Error(problem)
		}
	}
	if total < 50 {
		t.Errorf("found only %d commands in the manual", total)
	}
}

func TestMistakesAreCaught(t *testing.T) {
	for page, wrong := range map[string]bool{
		"Use `prism config dip drain`, or `make test`.":            false,
		"    prism config vip add NAME ADDRESS:PORT [--mode MODE]": false,
		"```\n$ prism export\nprism says this\n```":                false,
		"Use `prism config dip drian`.":                            true,
		"    sudo config prism dip drain web s1 --wiat":            true,
		"```sh\nprism export | \\\n  prism apply\n```":             true,
		"    make demos":                          true,
		"    go test ./fleet -run TestNothing":    true,
		"    fleet/rollout.sh --dry new.tar --go": true,
	} {
		if found := problems(parsePage(t, "page", page)); (found != nil) != wrong {
			t.Errorf("%q gave %q", page, found)
		}
	}
}

func TestLinksLeadSomewhere(t *testing.T) {
	link := regexp.MustCompile(`\]\(([^)#:]+)(#[^)]*)?\)`)
	for name := range pages(t) {
		text, _ := os.ReadFile(filepath.Join(root, name))
		for _, match := range link.FindAllStringSubmatch(string(text), -1) {
			if _, err := os.Stat(filepath.Join(root, filepath.Dir(name), match[1])); err != nil {
				t.Errorf("%s links to %s, which does not exist", name, match[1])
			}
		}
	}
}
