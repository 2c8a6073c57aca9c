package source

import (
	"encoding/json"
	"reflect"
	"testing"

	"github.com/prism-lb/prism/internal/agent/statedir"
	"github.com/prism-lb/prism/internal/dev/configtest"
	"github.com/prism-lb/prism/pkg/config"
)

func FuzzAppendJSONMeansWhatMarshalDoes(f *testing.F) {
	for _, text := range []string{"", "PRISM_DIP|web|s1", `/a"b\c?<&>`, "\n\x00\x7f", "é\u2028\xff"} {
		f.Add(text, len(text)%2 == 0)
	}
	f.Fuzz(func(t *testing.T, text string, marked bool) {
		m := &Memory{Rows: config.Rows{"empty": {}, "row " + text: {"a": text, "b" + text: "1"}}, Marked: marked}
		plain, err := json.Marshal(m)
		var want, got any
		if err == nil {
			err = json.Unmarshal(plain, &want)
		}
		if err == nil {
			err = json.Unmarshal(m.AppendJSON(nil), &got)
		}
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %s, %v; want %s", m.AppendJSON(nil), err, plain)
		}
	})
}

// BenchmarkSave saves the rows of 100 VIPs and 10,000 servers.
func BenchmarkSave(b *testing.B) {
	dir, err := statedir.Open(b.Context(), b.TempDir(), nil)
	if err != nil {
		b.Fatal(err)
	}
	defer func() { _ = dir.Close() }()
	m := &Memory{Rows: configtest.Rows(100, 100)}
	b.ReportAllocs()
	for b.Loop() {
		if err := dir.Save("rows", m); err != nil {
			b.Fatal(err)
		}
	}
}
