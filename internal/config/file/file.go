// Package file reads and writes Prism's configuration as YAML and as SONiC's
// config_db.json.
package file

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/config"
)

// maxErrors is how many mistakes of a file are listed.
const maxErrors = 20

// A File is what a configuration file asks for. Each row is good field by field;
// the rules between fields and rows are left to package resolver.
type File struct {
	Name string
	// Rows are in clean spelling, by their keys in CONFIG_DB.
	Rows config.Rows
	// Tables are those that the file gives: it has all their rows.
	Tables map[*schema.Table]bool

	lines map[place]int
}

// place is a row's field, or with no field the row itself.
type place struct{ key, field string }

// Read reads a file in either form. Its error has a line for each mistake.
func Read(name string, r io.Reader) (*File, error) {
	f := &File{Name: name, Rows: config.Rows{}, Tables: map[*schema.Table]bool{}, lines: map[place]int{}}
	mistakes, err := f.read(r)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	if len(mistakes) > 0 {
		return nil, f.join(mistakes)
	}
	return f, nil
}

func (f *File) read(r io.Reader) ([]mistake, error) {
	data, err := io.ReadAll(io.LimitReader(r, schema.MaxFile+1))
	if err != nil {
		return nil, err
	}
	if len(data) > schema.MaxFile {
		return nil, fmt.Errorf("a file has at most %d MiB", schema.MaxFile>>20)
	}
	text, err := decode(data)
	if err != nil {
		return nil, err
	}
	top, err := parseText(text)
	if err != nil {
		return nil, err
	}
	w := walker{File: f, count: map[*schema.Table]int{}}
	if top != nil && !isNull(top) {
		w.top(top)
	}
	if len(w.mistakes) == 0 && len(f.Tables) == 0 {
		return nil, errors.New(`the file is empty, or has none of Prism's sections or tables; to delete everything, write "vips: {}" and "pools: {}"`)
	}
	return w.mistakes, nil
}

// Explain turns the errors of rows into one that gives their lines.
func (f *File) Explain(errs []*config.RowError) error {
	mistakes := make([]mistake, len(errs))
	for i, e := range errs {
		mistakes[i] = mistake{cmp.Or(f.lines[place{e.Key, e.Field}], f.lines[place{key: e.Key}]), e}
	}
	return f.join(mistakes)
}

type mistake struct {
	line int // 0 for a row that is not in the file
	err  error
}

func (f *File) join(mistakes []mistake) error {
	slices.SortStableFunc(mistakes, func(a, b mistake) int { return a.line - b.line })
	var errs []error
	for i, m := range mistakes {
		switch {
		case i == maxErrors:
			return errors.Join(append(errs, fmt.Errorf("%s: and more", f.Name))...)
		case m.line == 0:
			errs = append(errs, fmt.Errorf("%s: clashes with %w", f.Name, m.err))
		default:
			errs = append(errs, fmt.Errorf("%s: line %d: %w", f.Name, m.line, m.err))
		}
	}
	return errors.Join(errs...)
}
