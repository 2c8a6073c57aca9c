// Package layout holds the source tree to its rules about imports.
package layout

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"
)

const (
	root   = "../.."
	module = "github.com/prism-lb/prism/"
)

// eachImport calls visit for each import of each Go file that is not a test.
func eachImport(t *testing.T, visit func(file, imported string)) {
	t.Helper()
	files := 0
	err := fs.WalkDir(os.DirFS(root), ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), path.Join(root, name), nil, parser.ImportsOnly)
		if err != nil {
			return err
		}
		files++
		for _, spec := range file.Imports {
			visit(name, strings.TrimPrefix(strings.Trim(spec.Path.Value, `"`), module))
		}
		return nil
	})
	if err != nil || files == 0 {
		t.Fatalf("read %d files: %v", files, err)
	}
}

func TestOnlyDemoSimAndBenchImportDev(t *testing.T) {
	allowed := regexp.MustCompile(`^internal/(dev/|cli/(demo|sim|bench\w*)\.go$)`)
	eachImport(t, func(file, imported string) {
		if strings.HasPrefix(imported, "internal/dev/") && !allowed.MatchString(file) {
			t.Errorf("%s imports %s, which is not production code", file, imported)
		}
	})
}

func TestTheCoreImportsNoIO(t *testing.T) {
	allowed := regexp.MustCompile(`^(internal/core/.*|internal/dataplane/pipeline|pkg/config|` +
		`cmp|encoding/binary|errors|fmt|iter|maps|math|net/netip|slices|strings|time|unsafe)$`)
	eachImport(t, func(file, imported string) {
		// The connection table maps its file.
		if strings.HasPrefix(file, "internal/core/") && path.Dir(file) != "internal/core/sct" && !allowed.MatchString(imported) {
			t.Errorf("%s imports %s, and the core does no I/O", file, imported)
		}
	})
}
