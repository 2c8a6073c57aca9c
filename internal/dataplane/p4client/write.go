package p4client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/prism-lb/prism/internal/dataplane/p4codec"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// A large Write goes in steps, which bounds the messages in memory. With
// several under way, the target applies one while the next is encoded.
const (
	writeStep     = 1024
	stepsInFlight = 3
	pinBytes      = 48 // about what an encoded pin takes
)

// Write applies updates that do not depend on one another. Inserting what
// exists replaces it, modifying what is missing inserts it, and deleting what
// is missing succeeds.
//
// The first result is nil if all are in force, or else has an error or nil for
// each; an error means that the update had no effect. The second means that the
// outcome is unknown, and the connection is then over.
func (t *Target) Write(ctx context.Context, updates []pipeline.Update) ([]error, error) {
	var steps errgroup.Group
	steps.SetLimit(stepsInFlight)
	if slices.ContainsFunc(updates, func(u pipeline.Update) bool { return u.Op != updates[0].Op }) {
		steps.SetLimit(1) // an insert may as well find the room that an earlier delete makes
	}
	errs := make([]error, len(updates))
	for start := 0; start < len(updates); start += writeStep {
		end := min(start+writeStep, len(updates))
		steps.Go(func() error { return t.writeStep(ctx, updates[start:end], errs[start:end]) })
	}
	if err := steps.Wait(); err != nil {
		return nil, fmt.Errorf("write to the target: %w", err)
	}
	t.installed.apply(updates, errs)
	if !slices.ContainsFunc(errs, func(err error) bool { return err != nil }) {
		return nil, nil
	}
	return errs, nil
}

// writeStep fills in errs, which has a place for each update.
func (t *Target) writeStep(ctx context.Context, updates []pipeline.Update, errs []error) error {
	storage := make([]p4v1.Update, len(updates))
	messages, places := make([]*p4v1.Update, 0, len(updates)), make([]int, 0, len(updates))
	buf := make([]byte, 0, pinBytes*len(updates))
	for i, u := range updates {
		if buf, errs[i] = t.encode(u, &storage[i], buf); errs[i] == nil {
			messages, places = append(messages, &storage[i]), append(places, i)
		}
	}
	each, err := t.write(ctx, messages)
	for i, err := range each {
		errs[places[i]] = err
	}
	return err
}

// encode checks an update first, because BMv2 takes ids that its arrays lack.
func (t *Target) encode(u pipeline.Update, m *p4v1.Update, buf []byte) ([]byte, error) {
	if _, meter := u.Entry.(pipeline.SYNLimit); meter && u.Op == pipeline.Insert {
		u.Op = pipeline.Modify
	}
	if err := t.capacity.Check(u); err != nil {
		return buf, err
	}
	return t.program.EncodeUpdate(u, m, buf)
}

// write makes a second request for the updates that were of the wrong type.
func (t *Target) write(ctx context.Context, updates []*p4v1.Update) ([]error, error) {
	errs, err := t.client.Write(ctx, updates)
	if errs == nil {
		return nil, err
	}
	var (
		again  []*p4v1.Update
		places []int
	)
	for i, u := range updates {
		errs[i] = p4codec.DecodeError(errs[i])
		exists, missing := errors.Is(errs[i], pipeline.ErrExists), errors.Is(errs[i], pipeline.ErrNotFound)
		switch {
		case u.Type == p4v1.Update_INSERT && exists:
			u.Type, again, places = p4v1.Update_MODIFY, append(again, u), append(places, i)
		case u.Type == p4v1.Update_MODIFY && missing:
			u.Type, again, places = p4v1.Update_INSERT, append(again, u), append(places, i)
		case u.Type != p4v1.Update_DELETE || !missing:
			continue
		}
		errs[i] = nil
	}
	second, err := t.client.Write(ctx, again)
	if err != nil {
		return nil, err
	}
	for i, err := range second {
		errs[places[i]] = p4codec.DecodeError(err)
	}
	return errs, nil
}

// Release puts punts through the pipeline again. The target does not confirm
// it, so a later Write may overtake them.
func (t *Target) Release(ctx context.Context, punts []pipeline.Punt) error {
	for _, punt := range punts {
		punt.Frame = slices.Clone(punt.Frame) // it is sent after Release returns
		if err := t.client.SendPacket(ctx, t.program.EncodeRelease(punt)); err != nil {
			return fmt.Errorf("release a SYN: %w", err)
		}
	}
	return nil
}
