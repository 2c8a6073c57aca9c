package p4

import (
	"regexp"
	"testing"

	"github.com/prism-lb/prism/internal/dev/pipetest"
)

func TestCompiledFormsAreCurrent(t *testing.T) {
	pipetest.Current(t, "compiled/sources.sha256", "make p4", "*.p4", "include/*.p4", "stages/*.p4")
}

func TestCompiledFormsNameNoDirectory(t *testing.T) {
	path := regexp.MustCompile(`/\w+/\w+/[\w/]+\.p4`)
	for name, content := range map[string][]byte{"P4Info": P4Info(), "JSON": BMv2JSON()} {
		if found := path.Find(content); found != nil {
			t.Errorf("the %s names %s", name, found)
		}
	}
}
