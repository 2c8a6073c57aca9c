package lab

import (
	"fmt"
	"io"
	"math/rand/v2"
)

// A payload is the start of one fixed random stream, so each end can check every byte.
func payload() *rand.ChaCha8 { return rand.NewChaCha8([32]byte{}) }

func writePayload(w io.Writer, size int64) error {
	_, err := io.CopyN(w, payload(), size)
	return err
}

func readPayload(r io.Reader, size int64) error {
	stream, got, want := payload(), make([]byte, 32<<10), make([]byte, 32<<10)
	for at := int64(0); at < size; {
		n, err := r.Read(got[:min(int64(len(got)), size-at)])
		_, _ = stream.Read(want[:n]) // it cannot fail
		if string(got[:n]) != string(want[:n]) {
			return fmt.Errorf("wrong bytes after %d of %d", at, size)
		}
		if at += int64(n); err != nil && at < size {
			return fmt.Errorf("after %d bytes of %d: %w", at, size, err)
		}
	}
	return nil
}
