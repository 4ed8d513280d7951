/*
 * src/memory/ring.ts with the sleeping and waking of src/datapath: no value is lost, repeated or reordered, and the
 * consumer never sleeps on one. Indices wrap at WRAP. Each -D below is a mistake that the check must find.
 */
#define CAPACITY 2
#define WRAP 8
#define VALUES 7
#define DISTANCE(a, b) ((a - b + WRAP) % WRAP)
#define LEAST(a, b) (a < b -> a : b)

byte head = 5, tail = 5, slots[CAPACITY];
bool closed, sleeping, event;

active proctype producer() {
  byte sent, knownTail = 5, wanted, count, n;
  bool was;
  do
  :: sent < VALUES ->
    if :: wanted = 1 :: sent + 1 < VALUES -> wanted = 2 fi;
    if
    :: CAPACITY - DISTANCE(head, knownTail) < wanted -> DISTANCE(head, tail) < CAPACITY; knownTail = tail
    :: else
    fi;
    count = LEAST(wanted, CAPACITY - DISTANCE(head, knownTail));
    n = 0;
#ifdef PUBLISH_FIRST
    head = (head + count) % WRAP;
    do :: n < count -> slots[(head + WRAP - count + n) % CAPACITY] = sent + n + 1; n++ :: else -> break od;
#else
    do :: n < count -> slots[(head + n) % CAPACITY] = sent + n + 1; n++ :: else -> break od;
    head = (head + count) % WRAP;
#endif
    sent = sent + count;
    atomic { was = sleeping; sleeping = false };
    if :: was -> event = true :: else fi
  :: else -> break
  od;
  closed = true;
  event = true
}

active proctype consumer() {
  byte received, knownHead = 5, wanted, count, n;
  do
  :: true ->
    if :: wanted = 1 :: wanted = 2 fi;
    if :: DISTANCE(knownHead, tail) < wanted -> knownHead = head :: else fi;
    count = LEAST(wanted, DISTANCE(knownHead, tail));
    n = 0;
    do :: n < count -> received++; assert(slots[(tail + n) % CAPACITY] == received); n++ :: else -> break od;
    tail = (tail + count) % WRAP;
    if
    :: count == 0 && closed -> if :: head == tail -> break :: else fi
    :: count == 0 && !closed ->
      sleeping = true;
#ifdef NO_LAST_LOOK
      event; event = false;
#else
      if :: head == tail -> event; event = false :: else fi;
#endif
      sleeping = false
    :: else
    fi
  od;
  assert(received == VALUES)
}
