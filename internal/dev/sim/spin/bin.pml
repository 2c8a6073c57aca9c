/* One bin moves from OLD to NEW, and perhaps back, while two clients connect.
 * One of them repeats its SYN or reuses its port. No connection may change server.
 *
 *   spin -a bin.pml && cc -O1 -DSAFETY -o pan pan.c && ./pan -E -N sound
 *
 * -N names one of the variants below. There is no clock: a wait that the agent
 * times is a wait for what the time allows for, and is marked "in time".
 * Safety only. The agent never restarts, and no signature is shared. */

mtype = {
  SOUND,     /* the design */
  LOSSY,     /* the design, when digests are dropped: the bin or the pin stays */
  /* Each of the rest must fail. */
  PAPER,     /* move once a round finds nothing new */
  NOFENCE,   /* hold SYNs, read the digests that have come, and move */
  LATE,      /* number a SYN after the lookups */
  MCTFIRST,  /* look in the MCT before the bin */
  NOLINGER,  /* drop a pin at the FIN */
  NOTRAP,    /* let a SYN that hits a pin follow it */
  NOWAIT,    /* decide about that SYN before its bin's events are in */
  NOCONFIRM, /* release that SYN before the pin is gone */
  HASTY      /* drop a pin at the moment that its bin agrees with it again */
};
mtype variant;

#define CLIENTS 2
#define OLD 1
#define NEW 2
#define MOVES (variant == LOSSY -> 1 : 2)                   /* loss multiplies the states */

/* The data plane. A client's events keep their order, but any other client's
 * events, and any punt, may overtake them. */
mtype = { SYN, HELD, FIN };
byte bin = OLD, mct[CLIENTS];
bool hold;
byte syns, others;                                         /* the bin's two counts */
chan events[CLIENTS] = [8] of { mtype, byte, byte };  /* kind, DIP, number */
bool punted[CLIENTS];

/* The agent. Bit n of a set says that number n has been seen. */
byte entry[CLIENTS];                                       /* the SCT: a DIP, or 0 */
bool closing[CLIENTS];
short seenSYNs, seenOthers;
#define BELOW(set, n) ((set & ((1 << n) - 1)) == (1 << n) - 1)
#define DRAINED (empty(events[0]) && empty(events[1]))

/* What only a clock tells the agent. */
bool trailing[CLIENTS];                                    /* a packet will follow the FIN */
bool midway[CLIENTS];                                      /* a packet is between the two lookups */

inline report(what, where, number) {
  if
  :: events[c]!what,where,number
  :: variant == LOSSY -> skip
  fi
}

inline lookups() {
  if
  :: variant == MCTFIRST -> pin = mct[c]; atomic { dip = bin; held = hold }
  :: else -> atomic { dip = bin; held = hold; midway[c] = true };
             atomic { pin = mct[c]; midway[c] = false }
  fi
}

inline arrive() {
  dip = (pin -> pin : dip);
  assert(server == 0 || server == dip);
  server = dip; dip = 0; pin = 0; held = false
}

/* A SYN passes the pipeline until it is forwarded. Once released, it follows its pin. */
inline syn() {
  trap = variant != NOTRAP;
  do
  :: atomic { if :: variant != LATE -> n = syns; syns++ :: else fi };
     lookups();
     atomic {
       if :: variant == LATE -> n = syns; syns++ :: else fi;
       if
       :: (pin -> trap : held) -> report(HELD, 0, n); punted[c] = true; trap = false;
                                   dip = 0; pin = 0; held = false; n = 0
       :: else -> arrive(); report(SYN, server, n); n = 0; trap = false; break
       fi
     };
     !punted[c]
  od
}

inline data() { lookups(); atomic { arrive() } }

inline fin() { atomic { trailing[c] = true; report(FIN, 0, others); others++ } }

proctype client(byte c) {
  byte server, dip, pin, n;
  bool held, trap;
  syn();
  if
  :: c == 0 -> syn()                                       /* a repeat */
  :: c == 0 -> fin(); data();                              /* the port is reused */
               atomic { trailing[c] = false; server = 0 }; syn()
  :: c != 0
  fi;
  data()
}

/* Learning goes on whatever the agent waits for. */
proctype learner(byte c) {
  mtype kind; byte dip, n;
  do
  :: atomic {
       events[c]?kind,dip,n;
       if
       :: kind == FIN -> seenOthers = seenOthers | 1 << n; closing[c] = entry[c] != 0
       :: kind == SYN -> seenSYNs = seenSYNs | 1 << n;
          if :: entry[c] == 0 || closing[c] -> entry[c] = dip; closing[c] = false :: else fi
       :: kind == HELD -> seenSYNs = seenSYNs | 1 << n
       fi;
       kind = 0; dip = 0; n = 0
     }
  od
}

#define UNPINNED(c) (entry[c] == bin && mct[c] != bin)

/* Each pin is a write of its own, in any order. */
inline round() {
  do
  :: atomic { UNPINNED(0) -> to = bin }; atomic { mct[0] = to; to = 0 }
  :: atomic { UNPINNED(1) -> to = bin }; atomic { mct[1] = to; to = 0 }
  :: !UNPINNED(0) && !UNPINNED(1) -> break
  od
}

inline move() {
  round();
  if
  :: variant == PAPER -> DRAINED && !UNPINNED(0) && !UNPINNED(1); bin = OLD + NEW - bin
  :: else ->
     hold = true;
     n = syns;
     if
     :: BELOW(seenSYNs, n) || (variant == NOFENCE && len(events[0]) + len(events[1]) == 0) ->
        n = 0; round(); atomic { bin = OLD + NEW - bin; hold = false }
     :: atomic { n = 0; hold = false }                     /* a hold is bounded */
     fi
  fi
}

/* The rule for a punted SYN. Without its events, nothing is dropped. */
inline decide(c) {
  n = syns; m = others;
  atomic {
    if
    :: variant == NOWAIT || (BELOW(seenSYNs, n) && BELOW(seenOthers, m)) -> reused = closing[c]
    :: variant == LOSSY && len(events[c]) == 0             /* in time: the rest is lost */
    fi;
    n = 0; m = 0; closing[c] = false;
    if :: reused -> entry[c] = 0 :: else fi
  };
  if
  :: reused && variant == NOCONFIRM -> punted[c] = false; mct[c] = 0
  :: reused && variant != NOCONFIRM -> mct[c] = 0; punted[c] = false
  :: else -> punted[c] = false
  fi;
  reused = false
}

#define LINGERED(c) (closing[c] && (!trailing[c] || variant == NOLINGER))  /* in time */
#define AGREES(c) (mct[c] == bin && (!midway[c] || variant == HASTY))      /* in time */

/* The agent has one job in flight at a time. */
proctype agent() {
  byte moves, to, n, m;
  bool reused;
  do
  :: atomic { moves < MOVES -> moves++ }; move()
  :: punted[0] -> decide(0)
  :: punted[1] -> decide(1)
  :: atomic { LINGERED(0) -> entry[0] = 0; closing[0] = false }; mct[0] = 0
  :: AGREES(0) -> mct[0] = 0
  :: AGREES(1) -> mct[1] = 0
  od
}

init {
  atomic {
    if
    :: variant = SOUND :: variant = LOSSY :: variant = PAPER :: variant = NOFENCE
    :: variant = LATE :: variant = MCTFIRST :: variant = NOLINGER :: variant = NOTRAP
    :: variant = NOWAIT :: variant = NOCONFIRM :: variant = HASTY
    fi;
    run agent(); run learner(0); run learner(1); run client(0); run client(1)
  }
}

/* A claim cuts off the search of every variant but one, so that one build checks them all. */
#define ONLY(name, v) never name { do :: variant == 0 || variant == v od }
ONLY(sound, SOUND)
ONLY(lossy, LOSSY)
ONLY(paper, PAPER)
ONLY(nofence, NOFENCE)
ONLY(late, LATE)
ONLY(mctfirst, MCTFIRST)
ONLY(nolinger, NOLINGER)
ONLY(notrap, NOTRAP)
ONLY(nowait, NOWAIT)
ONLY(noconfirm, NOCONFIRM)
ONLY(hasty, HASTY)
