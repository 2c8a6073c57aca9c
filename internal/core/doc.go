// Package core is Prism's core: it learns connections, moves bins, expires
// entries and recovers from lost events. It does no I/O, starts no goroutine
// and reads no clock, so the agent and the simulator drive the same code.
//
// One goroutine owns a Balancer and calls it like this:
//
//	b := New(table, checkpoint, options)
//	b.Configure(now, desired)    // whenever configuration, health or next hops change
//	b.Adopt(now, snapshot)       // on each connection to the target, before its events
//	b.Learn(now, events)         // acknowledge the events once it returns
//	b.Punt(now, punt)
//	b.Behind(now, queued)        // before a Step, if it has left events waiting or no longer does
//	job := b.Step(now)           // after any of the others, and every poll interval
//	b.Done(now, result)          // when the job has run; Learn and Step go on meanwhile
//	b.Disconnect()               // when the target is lost, or a job's outcome is unknown
//
// now is any monotonic time. No call takes more than a few milliseconds, except
// New and Adopt, which read the whole table. Long answers come as sequences.
package core
