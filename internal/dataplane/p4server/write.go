package p4server

import (
	"fmt"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/p4codec"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

func (d *device) Write(updates []*p4v1.Update) []error {
	var errs []error
	fail := func(at int, err error) {
		if errs == nil {
			errs = make([]error, len(updates))
		}
		errs[at] = err
	}
	valid := make([]pipeline.Update, 0, len(updates))
	places := make([]int, 0, len(updates))
	for at, u := range updates {
		update, err := d.decode(u)
		if err != nil {
			fail(at, err)
			continue
		}
		valid, places = append(valid, update), append(places, at)
	}
	if err := d.settleLease(valid); err != nil {
		return slices.Repeat([]error{internal(err)}, len(updates))
	}
	for i, err := range d.plane.Write(valid) {
		if err != nil {
			fail(places[i], p4codec.EncodeError(err))
		}
	}
	return errs
}

// PrimaryChanged implements p4rt.PrimaryWatcher.
func (d *device) PrimaryChanged() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.leaseSettled = false
}

// settleLease ends the lease if a primary's first table entry is not the lease.
// Such a client knows of none, and could not acknowledge a lapse.
func (d *device) settleLease(updates []pipeline.Update) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.leaseSettled || !d.program.Features.Lease {
		return nil
	}
	for _, u := range updates {
		switch u.Entry.(type) {
		case pipeline.SYNLimit:
			continue
		case pipeline.Lease:
		default:
			end := pipeline.Update{Op: pipeline.Modify, Entry: pipeline.Lease{Action: pipeline.LeaseEnd}}
			if errs := d.plane.Write([]pipeline.Update{end}); errs != nil {
				return fmt.Errorf("end the last primary's lease: %w", errs[0])
			}
		}
		d.leaseSettled = true
		break
	}
	return nil
}

func (d *device) decode(u *p4v1.Update) (pipeline.Update, error) {
	var err error
	switch entry := u.Entity.GetTableEntry(); {
	case u.Type < p4v1.Update_INSERT || u.Type > p4v1.Update_DELETE:
		err = status.Errorf(codes.InvalidArgument, "%v is not a type of update", u.Type)
	case u.Entity.GetMeterEntry() != nil && u.Type != p4v1.Update_MODIFY:
		err = status.Error(codes.InvalidArgument, "a meter can only be modified")
	case entry.GetIsDefaultAction():
		err = status.Error(codes.PermissionDenied, "every default action is constant")
	case entry.GetIdleTimeoutNs() != 0:
		err = status.Error(codes.InvalidArgument, "no table has idle timeouts")
	case entry.GetCounterData() != nil:
		err = status.Error(codes.Unimplemented, "counters cannot be written")
	}
	if err != nil {
		return pipeline.Update{}, err
	}
	entry, err := d.program.Decode(u.Entity, u.Type != p4v1.Update_DELETE)
	return pipeline.Update{Op: pipeline.Op(u.Type), Entry: entry}, err
}
