// Package core learns connections and changes pools without breaking them. It does
// no I/O, starts no goroutine and reads no clock, so the agent and the simulator
// drive the same code.
//
// Everything rests on one premise: every live connection has an entry, or its bin is
// marked untracked, or its SYN's event is still on its way. A bin moves only when it
// is tracked and a fence has brought in those events, so pinning its entries pins
// every connection. An entry never chooses a server: a connection's server is its
// pin's, or else its bin's.
//
// The parts are packages, and this one wires them together:
//
//	eventlog  puts events in order, and knows which are missing
//	tracker   what each event does to an entry
//	pins      the MCT: wanted against confirmed, room, silence
//	listener  the budget for finding out which connections are alive
//	mover     copy, hold, fence, rewrite; divert
//	planner   VIPs, servers, ids, weights, and which bin goes where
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
//	b.Stop()                     // and go on until Stopped, to leave no bin held
//
// now is any monotonic time. No call takes more than a few milliseconds, except
// Adopt, which reads the whole table. Long answers come as sequences.
package core
