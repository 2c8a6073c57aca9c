// Package edit changes Prism's rows in CONFIG_DB: it reads them all, alters a
// copy, checks the result whole, and writes the difference in one transaction.
package edit

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/prism-lb/prism/internal/config/file"
	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/sonic"
)

// Databases are those that an edit looks at.
type Databases struct{ Config, Appl, State *sonic.DB }

// An Edit is a change under way. Nothing is written before Commit.
type Edit struct {
	dbs                 Databases
	before, after, appl config.Rows
	named               map[schema.ID]bool // the rows that the user has spoken of
	file                *file.File         // if the rows come from one
}

// Begin reads the configuration.
func Begin(ctx context.Context, dbs Databases) (*Edit, error) {
	before, err := dbs.Config.ReadTables(ctx, schema.ConfigTables()...)
	if err != nil {
		return nil, fmt.Errorf("reading CONFIG_DB: %w", err)
	}
	appl, err := dbs.Appl.ReadTables(ctx, schema.ApplTables()...)
	if err != nil {
		return nil, fmt.Errorf("reading APPL_DB: %w", err)
	}
	return &Edit{dbs: dbs, before: before, after: maps.Clone(before), appl: appl, named: map[schema.ID]bool{}}, nil
}

// Rows returns CONFIG_DB's rows as the edit would leave them.
func (e *Edit) Rows() config.Rows { return e.after }

// Named lists the rows that the edit is about, changed or not.
func (e *Edit) Named() []schema.ID { return slices.SortedFunc(maps.Keys(e.named), schema.ID.Compare) }

// Add makes a row. Adding what is there already is no error, and no change.
func (e *Edit) Add(id schema.ID, fields map[string]string) error {
	if err := id.Check(); err != nil {
		return err
	}
	row, err := clean(id, fields)
	if err != nil {
		return err
	}
	if old := e.after[id.Key()]; old != nil && !same(id, old, row) {
		if id.Table == schema.DIP {
			return fmt.Errorf("%s exists, with other settings; change it with set, or give the new one another --name", describe(id))
		}
		return fmt.Errorf("%s exists, with other settings; change it with set", describe(id))
	}
	e.put(id, row)
	return nil
}

// Set gives a row some fields, and takes others away. It makes the row if that
// holds only settings; a VIP or a server must exist.
func (e *Edit) Set(id schema.ID, fields map[string]string, unset []string) error {
	if err := id.Check(); err != nil {
		return err
	}
	old := e.after[id.Key()]
	if old == nil && (id.Table == schema.VIP || id.Table == schema.DIP) {
		return e.noSuch(id)
	}
	row := map[string]string{}
	maps.Copy(row, old)
	drop := func(name string) bool {
		n := len(row)
		maps.DeleteFunc(row, func(stored, _ string) bool { return schema.Fold(stored) == schema.Fold(name) })
		return len(row) < n
	}
	for _, name := range unset {
		// A misspelt field can be taken away too, if the row has it.
		if _, err := id.Table.Field(name); !drop(name) && err != nil {
			return err
		}
	}
	for name, value := range fields {
		drop(name)
		row[name] = value
	}
	row, err := clean(id, row)
	if err != nil {
		return err
	}
	if len(row) == 0 && id.Table.Optional() {
		row = nil
	}
	e.put(id, row)
	return nil
}

// Delete removes a row. One that is gone but still draining counts as there, so
// that its drain can be forced or waited for.
func (e *Edit) Delete(ctx context.Context, id schema.ID) error {
	if e.before[id.Key()] == nil {
		if draining, err := e.draining(ctx, id); err != nil {
			return err
		} else if !draining {
			return e.noSuch(id)
		}
	}
	e.put(id, nil)
	return nil
}

// Replace makes the tables that a file gives hold its rows and no others.
func (e *Edit) Replace(f *file.File) {
	e.file = f
	for _, rows := range []config.Rows{e.before, f.Rows} {
		for key := range rows {
			if id, _ := schema.ParseKey(key); f.Tables[id.Table] && !same(id, e.before[key], f.Rows[key]) {
				e.put(id, f.Rows[key])
			}
		}
	}
}

func (e *Edit) put(id schema.ID, row map[string]string) {
	e.named[id] = true
	if e.after[id.Key()] = row; row == nil {
		delete(e.after, id.Key())
	}
}

// Server returns the row of a pool that a user means by a name, or by an
// address with or without its port. It need not exist.
func (e *Edit) Server(pool, name string) (schema.ID, error) {
	id := schema.ID{Table: schema.DIP, Pool: schema.Trim(pool), Name: schema.Trim(name)}
	if e.after[id.Key()] != nil {
		return id, nil
	}
	wanted, err := Endpoint(id.Name)
	if err != nil {
		return id, nil // it is a name, of a row that is missing
	}
	var found []string
	for key, row := range e.after {
		if other, _ := schema.ParseKey(key); other.Table == schema.DIP && other.Pool == id.Pool && isAt(other, row, wanted) {
			found = append(found, other.Name)
		}
	}
	if slices.Sort(found); len(found) > 1 {
		return id, fmt.Errorf("pool %s has several servers at %s (%s); give one by name", id.Pool, wanted["address"], strings.Join(found, ", "))
	}
	if len(found) == 1 {
		id.Name = found[0]
	}
	return id, nil
}

func isAt(id schema.ID, row, wanted map[string]string) bool {
	row, _ = id.Table.Clean(row)
	if named, err := schema.ParseAddress(id.Name); err == nil && row["address"] == "" {
		row["address"] = named.String()
	}
	return row["address"] == wanted["address"] && (wanted["port"] == "" || row["port"] == wanted["port"])
}

// Endpoint returns the fields address and, if it has one, port of "10.0.1.2:80"
// or "[2001:db8::2]:80".
func Endpoint(s string) (map[string]string, error) {
	address, port := schema.SplitPort(schema.Trim(s))
	fields := map[string]string{"address": address}
	if port != "" {
		fields["port"] = port
	}
	return clean(schema.ID{Table: schema.DIP}, fields)
}

func clean(id schema.ID, row map[string]string) (map[string]string, error) {
	row, faults := id.Table.Clean(row)
	if len(faults) > 0 {
		return nil, faults[0].Err
	}
	return row, nil
}

// same reports whether a stored row is a spelling of a clean one. Either may be nil.
func same(id schema.ID, stored, row map[string]string) bool {
	if (stored == nil) != (row == nil) && (!id.Table.Optional() || id.Check() != nil) {
		return false
	}
	stored, err := clean(id, stored)
	return err == nil && maps.Equal(stored, row)
}

func describe(id schema.ID) string {
	switch id.Table {
	case schema.DIP:
		return fmt.Sprintf("server %s of pool %s", schema.Quote(id.Name), schema.Quote(id.Pool))
	case schema.Pool:
		return "the row of pool " + schema.Quote(id.Name)
	}
	return id.Table.Keys[0] + " " + schema.Quote(id.Name)
}

func (e *Edit) noSuch(id schema.ID) error {
	if e.appl[id.ApplKey()] != nil {
		return errors.New(describe(id) + " is only in APPL_DB; change it through the controller that wrote it")
	}
	return errors.New(describe(id) + " is not configured")
}
