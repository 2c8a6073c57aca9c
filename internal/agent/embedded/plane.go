package embedded

import (
	"errors"

	"github.com/prism-lb/prism/internal/pipeline"
)

type plane interface {
	pipeline.Plane
	SetPorts(map[string]uint16) error
	Close() error
}

func open(Options, map[string]uint16) (plane, error) {
	return nil, errors.New("this build has no XDP switch; set a target")
}
