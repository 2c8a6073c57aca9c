package p4codec

import (
	"errors"
	"fmt"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

var errorCodes = map[codes.Code]error{
	codes.AlreadyExists:      pipeline.ErrExists,
	codes.FailedPrecondition: pipeline.ErrLapsed,
	codes.InvalidArgument:    pipeline.ErrInvalid,
	codes.NotFound:           pipeline.ErrNotFound,
	codes.ResourceExhausted:  pipeline.ErrTableFull,
}

// bmv2Full is all that BMv2 says of a full table. It has checked the entry, and
// looked for its key, before it gets that far.
const bmv2Full = "Error when adding match entry to target"

// EncodeError returns the status for a plane's error, or nil for nil.
func EncodeError(err error) error {
	if err == nil {
		return nil
	}
	for code, cause := range errorCodes {
		if errors.Is(err, cause) {
			return status.Error(code, err.Error())
		}
	}
	return status.Error(codes.Unknown, err.Error())
}

// DecodeError is the inverse of EncodeError.
func DecodeError(err error) error {
	if err == nil {
		return nil
	}
	s := status.Convert(err)
	if s.Code() == codes.Unknown && s.Message() == bmv2Full {
		return pipeline.ErrTableFull
	}
	if cause, ok := errorCodes[s.Code()]; ok {
		if detail := strings.TrimPrefix(s.Message(), cause.Error()); detail != "" {
			return fmt.Errorf("%w: %s", cause, strings.TrimPrefix(detail, ": "))
		}
		return cause
	}
	return fmt.Errorf("the target refused it (%v): %s", s.Code(), s.Message())
}
