package lab

import (
	"fmt"

	"github.com/safchain/ethtool"
)

// behaveLikeWire makes a veth send what a cable would carry: frames within the
// MTU, with their checksums filled in.
func behaveLikeWire(name string) error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	// TSO goes off with the checksums. With GSO or GRO on, libpcap gives BMv2 room for only a few frames.
	off := map[string]bool{"tx-checksum-ip-generic": false, "tx-generic-segmentation": false, "rx-gro": false}
	if err := tool.Change(name, off); err != nil {
		return fmt.Errorf("turn off the offloads of %s: %w", name, err)
	}
	return nil
}
