package p4rt

import (
	spb "google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
)

// maxErrorText keeps an update's error within what the specification tells
// clients to allow for it in gRPC's metadata.
const maxErrorText = 100

// batchError is the status of a Write with the given error or nil for each
// update. It is nil if none failed.
func batchError(errs []error) error {
	failed := 0
	details := make([]*anypb.Any, len(errs))
	for i, err := range errs {
		s := status.Convert(err)
		if err != nil {
			failed++
		}
		text := []rune(s.Message())
		detail, err := anypb.New(&p4v1.Error{CanonicalCode: int32(s.Code()), Message: string(text[:min(len(text), maxErrorText)])})
		if err != nil {
			return status.Error(codes.Internal, err.Error())
		}
		details[i] = detail
	}
	if failed == 0 {
		return nil
	}
	return status.ErrorProto(&spb.Status{Code: int32(codes.Unknown), Message: "some updates failed", Details: details})
}

// UpdateErrors returns a status error or nil for each update of a failed Write.
// It returns nil if the request failed as a whole.
func UpdateErrors(err error) []error {
	s := status.Convert(err)
	if s.Code() != codes.Unknown {
		return nil
	}
	var errs []error
	for _, detail := range s.Proto().GetDetails() {
		var e p4v1.Error
		if detail.UnmarshalTo(&e) != nil {
			return nil
		}
		errs = append(errs, status.Error(codes.Code(e.CanonicalCode), e.Message))
	}
	return errs
}
