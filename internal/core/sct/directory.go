package sct

const (
	maxDepth = 20
	// positions is the size of the space that a bin's segments divide.
	positions = 1 << maxDepth
)

// segment locates the entries of a bin whose positions share their top depth bits.
type segment struct {
	start   uint32 // the index of its first bucket in the file
	buckets uint16
	count   uint16 // right only in the copy that counted returns
	class   uint8
	depth   uint8
}

func (s *segment) exists() bool { return s.buckets != 0 }

func (s *segment) sparse() bool { return int(s.count) < classes[s.class].floor }

// span returns the positions of the segment of this depth that covers at.
func span(at uint32, depth uint8) (start, end uint32) {
	size := uint32(positions) >> depth
	start = at &^ (size - 1)
	return start, start + size
}

// directory finds a segment by the top bits of a position, as in extendible
// hashing. A segment shallower than the directory is repeated.
type directory struct {
	segments []segment
	shift    uint8
}

func (t *Table) segmentAt(line *binLine, at uint32) *segment {
	if line.dir == 0 {
		return &line.root
	}
	d := &t.dirs[line.dir]
	return &d.segments[at>>(d.shift%32)]
}

// counted is segmentAt for the copy that keeps the count: the first.
func (t *Table) counted(line *binLine, at uint32) *segment {
	if line.dir == 0 {
		return &line.root
	}
	start, _ := span(at, t.segmentAt(line, at).depth)
	return t.segmentAt(line, start)
}

// link makes seg the segment for its span around at.
func (t *Table) link(line *binLine, at uint32, seg segment) {
	t.era++
	if seg.depth == 0 {
		if line.dir != 0 {
			t.dirs[line.dir] = directory{}
			t.freeDirs = append(t.freeDirs, line.dir)
		}
		line.root, line.dir = seg, 0
		return
	}
	if line.dir == 0 {
		line.dir = t.newDirectory(line.root)
	}
	d := &t.dirs[line.dir]
	if shift := maxDepth - seg.depth; shift < d.shift {
		finer := make([]segment, 1<<seg.depth)
		for i := range finer {
			finer[i] = d.segments[i>>(d.shift-shift)]
		}
		*d = directory{finer, shift}
	}
	start, end := span(at, seg.depth)
	for i := start >> d.shift; i < end>>d.shift; i++ {
		d.segments[i] = seg
	}
}

func (t *Table) newDirectory(root segment) uint32 {
	d := directory{[]segment{root}, maxDepth}
	if n := len(t.freeDirs); n > 0 {
		i := t.freeDirs[n-1]
		t.dirs[i], t.freeDirs = d, t.freeDirs[:n-1]
		return i
	}
	t.dirs = append(t.dirs, d)
	return uint32(len(t.dirs) - 1)
}
