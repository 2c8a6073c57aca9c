// Package tick is the coarse time that the connection table stores.
package tick

import "time"

// Tick counts eighths of a second. The unit is part of the stored format.
type Tick uint32

// Length is how long a tick lasts.
const Length = time.Second / 8

// Down returns the whole ticks in d.
func Down(d time.Duration) Tick { return Tick(d / Length) }

// Up returns the ticks that cover d.
func Up(d time.Duration) Tick { return Tick((d + Length - 1) / Length) }

// Duration returns t as a time.
func (t Tick) Duration() time.Duration { return time.Duration(t) * Length }
