package core

// State is where a connection stands in its life.
type State uint8

// The states. Zero is none of them, so that a slot's meta word is never zero.
const (
	HalfOpen   State = iota + 1 // a SYN was seen, and no SYN-ACK
	Active                      // open in both directions
	HalfClosed                  // one side has sent its FIN
	OnlyFIN                     // a FIN was seen, and no SYN
	UnderTest                   // a suspect: dead, unless it shows a packet in time
	Closing                     // ended, and lingering

	// NumStates is the length of an array indexed by State.
	NumStates = int(Closing) + 1
)

func (s State) String() string {
	return [NumStates]string{"none", "half_open", "active", "half_closed", "only_fin", "under_test", "closing"}[s]
}
