package statedir

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"sync"
)

// version is the format of the files that Save writes.
const version = 1

// Why Load has nothing to return although there was a file.
var (
	// ErrDamaged means that the file has been set aside, and work can go on without it.
	ErrDamaged = errors.New("damaged")
	// ErrNewer means that the file is left as it is, and must not be overwritten.
	ErrNewer = errors.New("written by a newer release")
)

type envelope struct {
	Version int             `json:"version"`
	CRC     uint32          `json:"crc32"` // of Data's text
	Data    json.RawMessage `json:"data"`
}

// An Appender is a value with a quicker way to JSON than encoding/json's.
type Appender interface {
	AppendJSON(b []byte) []byte
}

// buffers spare each Save megabytes of garbage.
var buffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// Save stores v as JSON.
func (d *Dir) Save(name string, v any) error {
	buffer := buffers.Get().(*bytes.Buffer)
	defer buffers.Put(buffer)
	buffer.Reset()
	if a, ok := v.(Appender); ok {
		buffer.Write(a.AppendJSON(buffer.AvailableBuffer()))
	} else if err := json.NewEncoder(buffer).Encode(v); err != nil {
		return err
	}
	data := bytes.TrimSpace(buffer.Bytes())
	head := fmt.Appendf(nil, `{"version":%d,"crc32":%d,"data":`, version, crc32.ChecksumIEEE(data))
	return d.Replace(name, head, data, []byte("}\n"))
}

// Load returns what Save stored, or nil if there is no such file.
func Load[T any](d *Dir, name string) (*T, error) {
	path := d.Path(name)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	v := new(T)
	if err == nil {
		err = unwrap(text, v)
	}
	switch {
	case err == nil:
		return v, nil
	case errors.Is(err, ErrNewer):
		return nil, fmt.Errorf("%s was %w: run that release, or delete the file", path, err)
	}
	aside := path + ".damaged"
	if err := errors.Join(os.RemoveAll(aside), os.Rename(path, aside)); err != nil {
		return nil, fmt.Errorf("cannot set the damaged %s aside: %w", path, err)
	}
	return nil, fmt.Errorf("%s is %w (%v), and is kept as %s", path, ErrDamaged, err, aside)
}

func unwrap(text []byte, v any) error {
	var e envelope
	switch err := json.Unmarshal(text, &e); {
	case err != nil:
		return err
	case e.Version > version:
		return fmt.Errorf("%w (format %d; this one reads %d)", ErrNewer, e.Version, version)
	case e.Version < 1:
		return errors.New("it has no version")
	case e.CRC != crc32.ChecksumIEEE(e.Data):
		return errors.New("its checksum is wrong")
	}
	return json.Unmarshal(e.Data, v)
}
