package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/jedib0t/go-pretty/v6/table"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/prism-lb/prism/internal/cli/show"
)

// jsonFlag gives a command --json.
func jsonFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print JSON instead of a table")
}

// printJSON writes v indented, with users' text left as it is.
func printJSON(w io.Writer, v any) error {
	enc := json.NewEncoder(w)
	enc.SetIndent("", "  ")
	enc.SetEscapeHTML(false)
	return enc.Encode(v)
}

// printTable writes a table as SONiC's show commands do: the "simple" format
// of Python's tabulate, with every column aligned left.
func printTable(w io.Writer, header []string, rows [][]string) error {
	t := table.NewWriter()
	t.SetStyle(table.Style{
		Box:     table.BoxStyle{MiddleHorizontal: "-", MiddleSeparator: "  ", MiddleVertical: "  "},
		Options: table.Options{SeparateColumns: true, SeparateHeader: true},
	})
	t.SuppressTrailingSpaces()
	columns := make([]table.ColumnConfig, len(header))
	for i, name := range header {
		columns[i] = table.ColumnConfig{Number: i + 1, WidthMin: len(name) + 2}
	}
	t.SetColumnConfigs(columns)
	t.AppendHeader(tableRow(header))
	for _, row := range rows {
		t.AppendRow(tableRow(row))
	}
	_, err := fmt.Fprintln(w, t.Render())
	return err
}

func tableRow(cells []string) table.Row {
	row := make(table.Row, len(cells))
	for i, cell := range cells {
		row[i] = cell
	}
	return row
}

// printPage writes a page's blocks with a blank line between them.
func printPage(w io.Writer, p *show.Page, asJSON bool) error {
	if asJSON {
		return printJSON(w, p.JSON)
	}
	blocks := p.Blocks
	if p.Warning != "" {
		blocks = append([]show.Block{{Lines: []string{p.Warning}}}, blocks...)
	}
	for i, b := range blocks {
		var err error
		if i > 0 {
			_, _ = fmt.Fprintln(w) // the next write reports a failure
		}
		if b.Header != nil {
			err = printTable(w, b.Header, b.Rows)
		} else {
			_, err = fmt.Fprintln(w, strings.Join(b.Lines, "\n"))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// isTerminal reports whether a person is likely to be watching w.
func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// printText writes to a command's standard output.
func printText(cmd *cobra.Command, text string) error {
	_, err := io.WriteString(cmd.OutOrStdout(), text)
	return err
}
