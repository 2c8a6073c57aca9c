package pipeline

import (
	"fmt"
	"net/netip"
)

// FullCapacity returns the sizes of the P4 program's tables.
func FullCapacity() Capacity {
	return Capacity{VIPs: 4096, DIPs: 1 << 16, Bins: MaxBins, Pins: 1 << 18, Exempts: 4096}
}

// Returns is the number of Return entries that fit: one for each DIP and VIP.
func (c Capacity) Returns() int { return c.DIPs + c.VIPs }

// Check returns an ErrInvalid for an update that no plane of this capacity can
// apply. Of a Delete it checks only the key.
func (c Capacity) Check(u Update) error {
	fault := c.keyFault(u.Entry)
	_, isLimit := u.Entry.(SYNLimit)
	_, isLease := u.Entry.(Lease)
	switch {
	case fault != "":
	case u.Op < Insert || u.Op > Delete:
		fault = "unknown operation"
	case isLimit && u.Op != Modify:
		fault = "a meter can only be modified"
	case isLease && u.Op != Modify:
		fault = "the lease can only be modified"
	case u.Op != Delete:
		fault = c.valueFault(u.Entry)
	}
	return invalid(fault)
}

// CheckKey is Check for a read.
func (c Capacity) CheckKey(key Entry) error { return invalid(c.keyFault(key)) }

// Apply is a Plane's Write, given the way to write one update that has passed Check.
func (c Capacity) Apply(updates []Update, write func(Update) error) (errs []error) {
	for i, u := range updates {
		err := c.Check(u)
		if err == nil {
			err = write(u)
		}
		if err != nil {
			if errs == nil {
				errs = make([]error, len(updates))
			}
			errs[i] = err
		}
	}
	return errs
}

// Allowed returns why op cannot be done to a row that exists, or does not.
func (op Op) Allowed(exists bool) error {
	switch {
	case op == Insert && exists:
		return ErrExists
	case op != Insert && !exists:
		return ErrNotFound
	}
	return nil
}

func invalid(fault string) error {
	if fault == "" {
		return nil
	}
	return fmt.Errorf("%w: %s", ErrInvalid, fault)
}

func (c Capacity) keyFault(entry Entry) string {
	switch e := entry.(type) {
	case VIP:
		return addressFault(e.Addr.Addr())
	case SYNLimit:
		return rangeFault("VIP id", int(e.VIP), 0, c.VIPs)
	case Return:
		return addressFault(e.From.Addr())
	case Exempt:
		if !e.Prefix.IsValid() || e.Prefix != e.Prefix.Masked() {
			return fmt.Sprintf("%v is not a prefix", e.Prefix)
		}
	case Bin:
		return rangeFault("bin", int(e.ID), 0, c.Bins)
	case Pin, Lease:
	case DIP:
		return rangeFault("DIP id", int(e.ID), 1, c.DIPs)
	default:
		return "unknown table"
	}
	return ""
}

func (c Capacity) valueFault(entry Entry) string {
	switch e := entry.(type) {
	case VIP:
		return c.vipFault(e.ID, e.BinBase, e.BinCount)
	case Lease:
		return rangeFault("lease action", int(e.Action), 0, int(LeaseEnd)+1)
	case Return:
		if fault := familyFault(e.From.Addr(), e.VIPAddr.Addr()); fault != "" {
			return fault
		}
		return c.vipFault(e.VIP, e.BinBase, e.BinCount)
	case DIP:
		switch {
		case e.Mode > VXLAN:
			return "unknown mode"
		case e.Hop.VLAN >= 1<<12:
			return rangeFault("VLAN", int(e.Hop.VLAN), 0, 1<<12)
		case e.Mode != VXLAN:
			return addressFault(e.Addr.Addr())
		case e.VNI >= 1<<24:
			return rangeFault("VNI", int(e.VNI), 0, 1<<24)
		case e.TunnelMTU != 0 && e.TunnelMTU < minTunnelMTU:
			return rangeFault("tunnel MTU", int(e.TunnelMTU), minTunnelMTU, 1<<16)
		}
		return familyFault(e.Addr.Addr(), e.TunnelSource)
	}
	return ""
}

func (c Capacity) vipFault(id VIPID, base BinID, count uint32) string {
	if count == 0 || int64(base)+int64(count) > int64(c.Bins) {
		return fmt.Sprintf("%d bins from %d are not among the %d that there are", count, base, c.Bins)
	}
	return rangeFault("VIP id", int(id), 1, c.VIPs)
}

func rangeFault(name string, v, from, below int) string {
	if v < from || v >= below {
		return fmt.Sprintf("%s %d is not from %d to %d", name, v, from, below-1)
	}
	return ""
}

func addressFault(a netip.Addr) string {
	if !a.IsValid() || a.Is4In6() || a.Zone() != "" {
		return fmt.Sprintf("%v is not a plain IPv4 or IPv6 address", a)
	}
	return ""
}

func familyFault(a, b netip.Addr) string {
	for _, each := range [...]netip.Addr{a, b} {
		if fault := addressFault(each); fault != "" {
			return fault
		}
	}
	if a.Is4() != b.Is4() {
		return fmt.Sprintf("%v and %v are of different families", a, b)
	}
	return ""
}
