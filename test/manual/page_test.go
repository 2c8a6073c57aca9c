// Package manual_test holds the commands in README.md and docs/ to the product.
// docs/contributing.md has the rules that a page follows.
package manual_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"mvdan.cc/sh/v3/syntax"
)

const root = "../.."

// example is one command line of a page.
type example struct {
	where, text string
	// calls has the words of each command in it, without sudo and the like.
	calls [][]string
	// whole is false for a mention in a sentence, and for a line with placeholders,
	// whose words are cut at the first one.
	whole bool
	// files has the page's latest block in each language.
	files map[string]string
}

var (
	span        = regexp.MustCompile("`([^`]+)`")
	comment     = regexp.MustCompile(`\s+#.*| {3,}.*`) // and the remarks in a synopsis's second column
	placeholder = regexp.MustCompile(`^(\[[^0-9a-f:].*|\[[a-z]+[] ].*|<[a-z].*|[a-z-]+\\?\|[a-z].*|\.\.\.|…|(--[a-z-]+=)?[A-Z][A-Z_:]*(\.\.\.)?)$`)
	// ours matches a line that starts with a command worth checking.
	ours = regexp.MustCompile(`^(sudo |[A-Z_]+=\S+ )*((\S*/)?prism|(config|show|sonic-clear) prism|make|go (test|run|generate)|\S+/\S+\.sh|redis-cli|sonic-db-cli|docker exec)( |$)`)
)

func pages(t *testing.T) map[string][]example {
	all := map[string][]example{}
	for _, pattern := range []string{"README.md", "docs/*.md", "*/README.md"} {
		paths, _ := filepath.Glob(filepath.Join(root, pattern))
		for _, path := range paths {
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			name := strings.TrimPrefix(path, root+"/")
			all[name] = parsePage(t, name, string(text))
		}
	}
	return all
}

func parsePage(t *testing.T, name, page string) (examples []example) {
	files := map[string]string{}
	add := func(line int, text string, whole bool) {
		if !ours.MatchString(text) {
			return
		}
		e := example{where: fmt.Sprintf("%s:%d", name, line+1), text: text, whole: whole, files: files}
		if err := e.split(); err != nil && e.whole {
			t.Errorf("%s: %s: %v", e.where, text, err)
		}
		examples = append(examples, e)
	}
	lines := strings.Split(page, "\n")
	for i := 0; i < len(lines); i++ {
		language, fenced := strings.CutPrefix(strings.TrimSpace(lines[i]), "```")
		indented := func(line string) bool { return strings.HasPrefix(line, "    ") }
		if !fenced && (!indented(lines[i]) || i > 0 && lines[i-1] != "") {
			for _, match := range span.FindAllStringSubmatch(lines[i], -1) {
				add(i, match[1], false)
			}
			continue
		}
		start, ends := i, func(line string) bool { return !indented(line) }
		if fenced {
			start, ends = i+1, func(line string) bool { return strings.TrimSpace(line) == "```" }
		} else {
			language = ""
		}
		length := slices.IndexFunc(lines[start:], ends)
		if length < 0 {
			length = len(lines) - start
		}
		block := lines[start : start+length]
		i = start + length
		if !slices.Contains([]string{"", "sh", "bash", "shell", "console"}, language) {
			files = map[string]string{"yaml": files["yaml"], "json": files["json"]}
			files[language] = strings.Join(block, "\n") + "\n"
			continue
		}
		prompted := slices.ContainsFunc(block, func(line string) bool { return strings.HasPrefix(strings.TrimSpace(line), "$ ") })
		for j := 0; j < len(block); j++ {
			first := j
			text, hasPrompt := strings.CutPrefix(strings.TrimSpace(block[j]), "$ ")
			for ; strings.HasSuffix(text, `\`) && j+1 < len(block); j++ {
				text = strings.TrimSuffix(text, `\`) + strings.TrimSpace(block[j+1])
			}
			if hasPrompt == prompted {
				add(start+first, text, true)
			}
		}
	}
	return examples
}

// split fills in calls.
func (e *example) split() error {
	text := e.text
	if !strings.Contains(text, "redis-cli") && !strings.Contains(text, "sonic-db-cli") { // their words are in capitals
		words := strings.Fields(comment.ReplaceAllString(text, ""))
		if i := slices.IndexFunc(words, placeholder.MatchString); i >= 0 {
			text, e.whole = strings.Join(words[:i], " "), false
		}
	}
	file, err := syntax.NewParser().Parse(strings.NewReader(text), "")
	if err != nil {
		return err
	}
	syntax.Walk(file, func(node syntax.Node) bool {
		if call, ok := node.(*syntax.CallExpr); ok {
			var words []string
			for _, word := range call.Args {
				words = append(words, strings.Trim(text[word.Pos().Offset():word.End().Offset()], `"'`))
			}
			if words = unwrap(words); len(words) > 0 {
				e.calls = append(e.calls, words)
			}
		}
		return true
	})
	return nil
}

// unwrap drops the words that only say how or where a command runs.
func unwrap(words []string) []string {
	for len(words) > 0 && (words[0] == "sudo" || strings.Contains(words[0], "=")) {
		words = words[1:]
	}
	if i := slices.Index(words, "prism"); i > 1 && words[0] == "docker" && words[1] == "exec" {
		words = words[i+1:]
	}
	if len(words) > 0 && filepath.Base(words[0]) == "prism" {
		words[0] = "prism"
	}
	return words
}
