// Package api pins the Go names that other modules can import.
package api

import (
	"flag"
	"fmt"
	"go/ast"
	"go/format"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const golden = "api.txt"

var update = flag.Bool("update", false, "rewrite "+golden)

func TestExportedNamesAreAsReleased(t *testing.T) {
	var got []string
	for _, name := range importableFiles(t) {
		got = append(got, exports(t, name)...)
	}
	slices.Sort(got)
	if *update {
		must(t, os.WriteFile(golden, []byte(strings.Join(got, "\n")+"\n"), 0o644))
	}
	text, err := os.ReadFile(golden)
	must(t, err)
	want := strings.Split(strings.TrimSpace(string(text)), "\n")
	for _, line := range want {
		if !slices.Contains(got, line) {
			t.Errorf("gone or changed, which breaks other people's programs: %s", line)
		}
	}
	for _, line := range got {
		if !slices.Contains(want, line) {
			t.Errorf("new, and frozen once released; if that is meant, run `go test ./test/api -update`: %s", line)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

const root = "../.."

// importableFiles lists the module's Go files outside internal, but for tests.
func importableFiles(t *testing.T) (names []string) {
	must(t, fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		base := path.Base(name)
		switch {
		case err != nil || name == ".":
		case entry.IsDir() && (base == "internal" || base == "testdata" || base == "vendor" || strings.ContainsAny(base[:1], "._")):
			return fs.SkipDir
		case strings.HasSuffix(base, ".go") && !strings.HasSuffix(base, "_test.go"):
			names = append(names, name)
		}
		return err
	}))
	return names
}

// exports returns a line for each name that a file exports, fields included.
func exports(t *testing.T, name string) (lines []string) {
	file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(root, name), nil, parser.SkipObjectResolution)
	must(t, err)
	if file.Name.Name == "main" {
		return nil
	}
	add := func(prefix string, node ast.Node) {
		var text strings.Builder
		must(t, format.Node(&text, token.NewFileSet(), node))
		lines = append(lines, fmt.Sprintf("%s: %s%s", path.Dir(name), prefix, strings.Join(strings.Fields(text.String()), " ")))
	}
	ast.FileExports(file)
	var keyword string
	ast.Inspect(file, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.FuncDecl:
			if node.Recv == nil || isExported(node.Recv.List[0].Type) {
				node.Body = nil
				add("", node)
			}
			return false
		case *ast.GenDecl:
			keyword = node.Tok.String() + " "
		case *ast.ValueSpec:
			add(keyword, node)
			return false
		case *ast.TypeSpec:
			if s, ok := node.Type.(*ast.StructType); ok {
				for _, field := range s.Fields.List {
					if field.Names == nil {
						add("type "+node.Name.Name+" embeds ", field.Type)
					}
					for _, fieldName := range field.Names {
						add("type "+node.Name.Name+" has "+fieldName.Name+" ", field.Type)
					}
				}
				node.Type = ast.NewIdent("struct")
			}
			add("type ", node)
			return false
		}
		return true
	})
	return lines
}

// isExported reports whether a method's receiver is an exported type.
func isExported(receiver ast.Expr) bool {
	if pointer, ok := receiver.(*ast.StarExpr); ok {
		receiver = pointer.X
	}
	name, ok := receiver.(*ast.Ident)
	return !ok || name.IsExported()
}
