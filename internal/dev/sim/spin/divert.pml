/* An untracked bin has to go from OLD to NEW. It is diverted, relearned and moved, while the
 * agent's lease may lapse at any time. No connection may change server.
 *
 *   spin -a divert.pml && cc -O1 -DSAFETY -o pan pan.c && ./pan -E -N sound
 *
 * Signatures do not affect one another, so the model follows one, through two connections. The
 * first may be open from the start, unknown to the agent. Any event may be lost.
 *
 * -N names one of the variants below. As in bin.pml, a wait that the agent times is a wait for
 * what the time allows for, and is marked "in time". Safety only. */

mtype = {
  SOUND,      /* the design */
  /* Each of the rest must fail. */
  NOFENCE,    /* divert before any fence, even if no SYN's event is lost */
  NOREFENCE,  /* trust a fence from before a lapse, even if no SYN's event is lost */
  NOTOPENED,  /* leave it to a released SYN's event to open its entry */
  NOWAIT,     /* fence only the hold, and SYNs that hit a pin */
  NOCONFIRM,  /* release a SYN before its pin is confirmed */
  EARLYLIFT,  /* lift the hold while an insert is in flight */
  NOREFUSAL,  /* accept every write after a lapse */
  DELETES,    /* accept deletes after a lapse */
  KEEPHELD,   /* keep the held SYNs after a lapse */
  TRUSTCLOSE, /* remove a closed pin from before a lapse, though SYN events may be missing */
  REPEAT      /* the stated limit: a missed connection repeats its SYN */
};
mtype variant;
#define LOSSY (variant != NOFENCE && variant != NOREFENCE)
#define WAITS (variant != NOFENCE && variant != NOWAIT)

#define OLD 1
#define NEW 2

/* The data plane. */
mtype = { SYN, FIN };
byte bin = OLD, pin;
bool hold, expired, lapsed;
chan events = [6] of { mtype };
chan punts = [4] of { byte };     /* each SYN names its connection, for the check alone */
chan releases = [4] of { byte };  /* a later write may overtake them */
#define PRESENT (pin -> pin : bin)

/* What the bin's numbers tell the agent. A fence waits for the SYNs that had their number when it
 * began, and for the events that were queued by the time that the last of those was. */
#define CLIENT 0
#define RELEASED 1
mtype = { NUMBERED, AWAITED };
mtype passing[2];                 /* the client's SYN and a released one, while in the pipeline */
byte awaited;                     /* of the events in the queue */
bool gap;                         /* a SYN's event has been lost since the bin was relearned */
#define QUIET (!passing[CLIENT] && !passing[RELEASED])

/* The client. */
byte connection = 1, server;      /* server is 0 until a SYN has got through */
bool missed;

/* The agent. */
mtype = { OPEN, CLOSED };
mtype entry;                      /* or 0 */
byte deciding;                    /* the held SYN that it has taken up */
bool tracked, diverting;
bool doubted;                     /* a SYN may have followed the pin during a lapse */

/* Whether a SYN waits that the agent may yet act on. A lapse drops those that are held. */
#define WAITING (len(releases) > 0 || (!lapsed && (len(punts) > 0 || deciding)))

inline arrive() {
  assert(server == 0 || server == dip);
  server = dip
}

/* A SYN has taken its number. It reads its bin, and then its pin and the lease. */
inline pass(who, owner) {
  atomic { dip = bin; held = hold };
  atomic {
    if :: pin -> dip = pin; held = who == CLIENT :: else fi;
    if :: held && expired -> lapsed = true :: else fi;
    if
    :: held && !lapsed -> punts!owner
    :: else ->
       if :: owner == connection -> arrive() :: else fi;
       if
       :: events!SYN; if :: passing[who] == AWAITED -> awaited = len(events) :: else fi
       :: LOSSY && !WAITING && !passing[1 - who] ->       /* a second SYN would meet the stated limit */
          gap = true; missed = missed || owner == connection
       fi
    fi;
    passing[who] = 0; dip = 0; held = false
  }
}

proctype client() {
  byte dip, syns;
  bool held;
  do
  :: atomic { syns < 2 && (!missed || variant == REPEAT) -> syns++; passing[CLIENT] = NUMBERED };
     pass(CLIENT, connection)
  :: atomic { server -> dip = PRESENT; arrive(); dip = 0 }  /* data */
  :: atomic {
       server && connection == 1 ->                       /* it closes, and its port is reused */
       if :: events!FIN :: skip fi;
       connection++; server = 0; syns = 0; missed = false
     }
  od
}

proctype releaser() {
  byte dip, whose;
  bool held;
  do
  :: atomic { releases?whose; passing[RELEASED] = NUMBERED }; pass(RELEASED, whose); whose = 0
  od
}

/* The agent may stall at any time, for much longer than a packet takes. */
proctype clock() {
  do
  :: atomic { QUIET && !expired -> expired = true }
  od
}

/* Learning goes on whatever the agent waits for. */
proctype learner() {
  do
  :: atomic {
       if
       :: events?SYN -> entry = OPEN
       :: events?FIN -> if :: entry == OPEN -> entry = CLOSED :: else fi
       fi;
       if :: awaited -> awaited-- :: else fi
     }
  od
}

/* A write renews the lease, or is refused. */
inline write(what, value, deletes) {
  atomic {
    if
    :: lapsed && variant != NOREFUSAL && !(deletes && variant == DELETES) -> goto acknowledge
    :: else -> what = value; expired = lapsed
    fi
  }
}

/* A fence closes or, in time, is given up: what is still missing then is lost. */
inline fence() {
  atomic {
    awaited = len(events);
    if :: passing[CLIENT] -> passing[CLIENT] = AWAITED :: else fi;
    if :: passing[RELEASED] -> passing[RELEASED] = AWAITED :: else fi
  };
  atomic {
    !awaited && passing[CLIENT] != AWAITED && passing[RELEASED] != AWAITED;
    tracked = tracked && !gap; doubted = doubted && !tracked
  }
}

/* A released SYN follows any pin that it meets, even one written after the release, and its event
 * may be lost. So the release opens the entry, once no earlier FIN can come and close it again. */
inline release() {
  atomic {
    if
    :: variant == NOTOPENED && !diverting
    :: else -> entry = OPEN
    fi;
    releases!deciding; deciding = 0
  }
}

inline divert() {
  to = (entry == OPEN -> PRESENT : NEW);
  if
  :: variant == NOCONFIRM -> release()
  :: variant == EARLYLIFT -> diverting = false; write(hold, false, false)
  :: else
  fi;
  atomic { write(pin, to, false); to = 0 };
  if :: variant != NOCONFIRM -> release() :: else fi
}

inline move() {
  write(hold, true, false);
  fence();
  if
  :: tracked ->
     if :: entry && !pin -> write(pin, OLD, false) :: else fi;
     atomic { write(bin, NEW, false); hold = false; diverting = false }
  :: else -> diverting = false; write(hold, false, false)
  fi
}

/* The agent has one job in flight at a time. */
proctype agent() {
  byte to;
  do
  :: bin == OLD && !tracked && !diverting ->
     write(hold, true, false);
     if :: variant != NOFENCE -> fence() :: else fi;
     diverting = true
  :: atomic { hold -> diverting = false }; write(hold, false, false)  /* as when the budget is spent */
  :: atomic { (diverting || !hold) && nempty(punts) -> punts?deciding };
     if :: pin || WAITS -> fence() :: else fi;
     if
     :: diverting ->
retry:  divert()
     :: atomic { !diverting && pin && entry == CLOSED -> entry = 0 }; write(pin, 0, true); release()
     :: !diverting && !(pin && entry == CLOSED) -> release()
     fi
  :: atomic {                                             /* in time, relearning hears a live connection */
       !tracked && QUIET && empty(events) ->
       if :: server -> entry = OPEN :: else fi;
       tracked = true; gap = false; missed = false
     }
  :: bin == OLD && tracked -> move()
  :: doubted -> fence()
  :: atomic { entry == CLOSED && (!doubted || variant == TRUSTCLOSE) -> entry = 0 };  /* its linger is over */
     write(pin, 0, true)
  :: bin == NEW && pin == NEW && QUIET -> write(pin, 0, true)  /* in time */
  :: lapsed ->                                            /* a renewal is refused */
acknowledge:
     atomic {
       lapsed = false; expired = false; to = 0;
       doubted = pin != 0;
       if :: variant == NOREFENCE && diverting && deciding -> goto retry :: else fi;
       diverting = false;
       if
       :: variant == KEEPHELD
       :: else -> do :: punts?_ :: empty(punts) -> break od
       fi;
       deciding = 0
     }
  od
}

init {
  atomic {
    if
    :: variant = SOUND :: variant = NOFENCE :: variant = NOREFENCE
    :: variant = NOTOPENED :: variant = NOWAIT :: variant = NOCONFIRM :: variant = EARLYLIFT
    :: variant = NOREFUSAL :: variant = DELETES :: variant = KEEPHELD :: variant = TRUSTCLOSE
    :: variant = REPEAT
    fi;
    if :: server = OLD; missed = true :: skip fi;
    run agent(); run learner(); run client(); run releaser(); run clock()
  }
}

/* A claim cuts off the search of every variant but one, so that one build checks them all. */
#define ONLY(name, v) never name { do :: variant == 0 || variant == v od }
ONLY(sound, SOUND)
ONLY(nofence, NOFENCE)
ONLY(notopened, NOTOPENED)
ONLY(nowait, NOWAIT)
ONLY(noconfirm, NOCONFIRM)
ONLY(earlylift, EARLYLIFT)
ONLY(norefusal, NOREFUSAL)
ONLY(deletes, DELETES)
ONLY(norefence, NOREFENCE)
ONLY(keepheld, KEEPHELD)
ONLY(trustclose, TRUSTCLOSE)
ONLY(repeat, REPEAT)
