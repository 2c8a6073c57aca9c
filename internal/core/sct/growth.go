package sct

import "golang.org/x/sys/unix"

const (
	// growBytes, a huge page, is the step in which the file grows and shrinks.
	growBytes = 2 << 20
	// retryEvery is how many requests to grow are refused after one has failed.
	retryEvery = 256

	// A step can take the kernel tens of milliseconds. So a large file is kept ahead
	// of its use, by one part in leadShare and at most maxLead, in the background.
	leadShare = 16
	maxLead   = 4 * growBytes
)

func roundUp(size int) int { return (size + growBytes - 1) &^ (growBytes - 1) }

func (m *memory) lead(size int) int {
	if m.file == nil {
		return 0
	}
	return min((size-slabsOffset)/leadShare, maxLead) &^ (growBytes - 1)
}

// grow reports whether the first size bytes are, or could be, backed.
func (m *memory) grow(size int) bool {
	if size > m.size {
		return m.growNow(size)
	}
	if size+m.lead(size) > m.size && m.resizing.TryLock() {
		if m.size = max(m.size, m.ahead); m.full || size+m.lead(size) <= m.size {
			m.resizing.Unlock()
			return true
		}
		go func(from int) {
			defer m.resizing.Unlock()
			m.extend(from, from+growBytes)
		}(m.size)
	}
	return true
}

func (m *memory) growNow(size int) bool {
	if m.refusal > 0 {
		m.refusal--
		return false
	}
	m.resizing.Lock()
	defer m.resizing.Unlock()
	if m.size = max(m.size, m.ahead); size > m.size {
		if m.extend(m.size, roundUp(size)); m.full {
			m.refusal = retryEvery
			return false
		}
		m.size = m.ahead
	}
	return true
}

// extend backs a range at the end of the file. The caller holds m.resizing.
func (m *memory) extend(from, to int) {
	if m.full = to > maxBytes || m.back(from, to) != nil; m.full {
		return
	}
	if m.file != nil && from >= hugeOffset {
		m.collapse(from, to)
	}
	m.ahead = to
}

// collapse asks for huge pages, which tmpfs as it is usually mounted gives only when
// asked like this (Linux 6.1). A refusal may have cost a compaction, so it is not risked twice.
func (m *memory) collapse(from, to int) {
	if !m.noHuge.Load() && unix.Madvise(m.bytes(from, to), unix.MADV_COLLAPSE) == unix.ENOMEM {
		m.noHuge.Store(true)
	}
}

// trim gives back what lies beyond size, but for a margin against going to and fro.
func (m *memory) trim(size int) {
	size = roundUp(size) + m.lead(size) + growBytes
	if size >= m.size || !m.resizing.TryLock() {
		return
	}
	defer m.resizing.Unlock()
	if m.file == nil {
		m.advise(size, m.size, unix.MADV_DONTNEED)
	} else if m.file.Truncate(int64(size)) != nil {
		return // the room stays ours, and the next trim tries again
	}
	m.size, m.ahead, m.full = size, size, false
}
