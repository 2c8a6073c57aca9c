package file

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"gopkg.in/yaml.v3"
)

// decode returns a file as plain UTF-8 with Unix line ends. Names and values
// are ASCII, so the bytes of an unknown code page can only be in comments, or
// wrong; they become U+FFFD.
func decode(data []byte) ([]byte, error) {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	zero := func(i int) bool { return len(data) > i && data[i] == 0 }
	from := unicode.UTF8
	switch {
	case starts("\xff\xfe\x00\x00") || !zero(0) && zero(1) && zero(2) && zero(3):
		from = utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00"):
		from = utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xfe\xff") || zero(0):
		from = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case starts("\xff\xfe") || zero(1):
		from = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	data, err := from.NewDecoder().Bytes(data)
	if err != nil {
		return nil, err
	}
	text := plain.Replace(strings.TrimRight(string(data), "\x00\x1a"))
	if strings.Contains(text, "\x00") {
		return nil, errors.New("this is not a text file; give YAML or a config_db.json")
	}
	return []byte(text), nil
}

var plain = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "", "\u200b", "", "\u00a0", " ")

// parseText returns the top of a YAML or JSON text, or nil if it holds nothing.
func parseText(text []byte) (*yaml.Node, error) {
	if json.Valid(text) { // some JSON, such as a surrogate pair, is not YAML
		p := jsonParser{Decoder: json.NewDecoder(bytes.NewReader(text)), text: text, line: 1}
		p.UseNumber()
		return p.value()
	}
	var top *yaml.Node
	for dec := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var doc yaml.Node
		switch err := dec.Decode(&doc); {
		case errors.Is(err, io.EOF):
			return top, nil
		case err != nil:
			return nil, syntaxError(text, err)
		case len(doc.Content) == 0 || isNull(doc.Content[0]):
		case top != nil:
			return nil, fmt.Errorf("line %d: a second document starts here; join them into one", doc.Line)
		default:
			top = doc.Content[0]
		}
	}
}

// syntaxError words a parser's complaint for the kind of file that this seems to be.
func syntaxError(text []byte, err error) error {
	isJSON := bytes.HasPrefix(bytes.TrimSpace(text), []byte("{"))
	number := 0
	for line := range strings.Lines(string(text)) {
		number++
		switch rest := strings.TrimSpace(line); {
		case strings.HasPrefix(rest, "```"):
			return fmt.Errorf("line %d: this is Markdown's code fence; delete the lines that start with ```", number)
		case strings.HasPrefix(rest, "//") || strings.HasPrefix(rest, "/*"):
			return fmt.Errorf("line %d: JSON has no comments, and YAML's start with #; delete this one", number)
		case !isJSON && rest != "" && strings.HasPrefix(strings.TrimLeft(line, " "), "\t"):
			return fmt.Errorf("line %d: YAML cannot be indented with tabs; use spaces", number)
		}
	}
	var syntax *json.SyntaxError
	if isJSON && errors.As(json.Unmarshal(text, new(json.RawMessage)), &syntax) {
		return fmt.Errorf("line %d: not valid JSON: %w", 1+bytes.Count(text[:max(syntax.Offset-1, 0)], []byte("\n")), syntax)
	}
	return fmt.Errorf("%s (not valid YAML)", strings.TrimPrefix(err.Error(), "yaml: "))
}

// A jsonParser turns valid JSON into YAML's nodes, which know their lines.
type jsonParser struct {
	*json.Decoder
	text   []byte
	offset int64
	line   int
}

func (p *jsonParser) value() (*yaml.Node, error) {
	token, err := p.Token()
	if err != nil {
		return nil, err
	}
	p.line += bytes.Count(p.text[p.offset:p.InputOffset()], []byte("\n"))
	p.offset = p.InputOffset()
	n := &yaml.Node{Kind: yaml.ScalarNode, Style: yaml.DoubleQuotedStyle, Line: p.line}
	switch token {
	case nil:
		n.Tag = "!!null"
		return n, nil
	case json.Delim('{'):
		n.Kind = yaml.MappingNode
	case json.Delim('['):
		n.Kind = yaml.SequenceNode
	default:
		n.Value = fmt.Sprint(token)
		return n, nil
	}
	for p.More() {
		child, err := p.value()
		if err != nil {
			return nil, err
		}
		n.Content = append(n.Content, child)
	}
	_, err = p.Token() // the closing bracket
	return n, err
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Tag == "!!null" }
