package p4

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"testing"
)

func TestCompiledFormsAreCurrent(t *testing.T) {
	var want bytes.Buffer
	for _, pattern := range []string{"*.p4", "include/*.p4", "stages/*.p4"} {
		names, err := filepath.Glob(pattern)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range names {
			source, err := os.ReadFile(name)
			if err != nil {
				t.Fatal(err)
			}
			fmt.Fprintf(&want, "%x  %s\n", sha256.Sum256(source), name)
		}
	}
	got, err := os.ReadFile("compiled/sources.sha256")
	if err != nil {
		t.Fatal(err)
	}
	if !bytes.Equal(got, want.Bytes()) {
		t.Errorf("the P4 source has changed since it was compiled: run `make p4`\ncompiled:\n%snow:\n%s", got, &want)
	}
}

func TestCompiledFormsNameNoDirectory(t *testing.T) {
	path := regexp.MustCompile(`/\w+/\w+/[\w/]+\.p4`)
	for name, content := range map[string][]byte{"P4Info": P4Info, "JSON": BMv2JSON} {
		if found := path.Find(content); found != nil {
			t.Errorf("the %s names %s", name, found)
		}
	}
}
