package health

// tally counts the servers of a VIP, to tell whether they are changing together.
//
// Probes are staggered, so a fault that hits them all (a broken health page, a
// firewall) fails the servers one by one. Each would have its connections cut
// before all_failed could apply. On the way back, the first to recover would end
// all_failed and cut the rest. So a change that the whole pool is about to follow
// waits for it. A server that changes alone does not wait.
type tally struct {
	notFailed int // as the caller knows them
	steady    int // not failed, and the latest probe agrees
	falling   int // not failed, but the latest probe was bad
	rising    int // failed, but the latest probe was good
}

func (t tally) with(j *judge) tally {
	if j.check.Spare {
		return t
	}
	if !j.toldFailed() {
		t.notFailed++
	}
	switch failed, turning := j.verdict.Failed, j.against > 0; {
	case !failed && !turning:
		t.steady++
	case !failed:
		t.falling++
	case turning:
		t.rising++
	}
	return t
}

// holdsBack reports whether a server's verdict must wait for the others. The wait
// is bounded, because servers that flap could keep it up for ever.
func (t tally) holdsBack(j *judge) bool {
	switch {
	case !j.known || j.verdict.Failed == j.toldFailed():
		return false
	case j.verdict.Failed:
		return t.steady == 0 && t.falling > 0 && j.age < j.check.Fall
	default:
		return t.notFailed == 0 && t.rising > 0 && j.age < j.check.Rise
	}
}

func (j *judge) toldFailed() bool { return j.told != nil && j.told.Failed }
