/*
 * src/memory/reclaimer.ts: no reader uses a block that has been freed, and a reader between bursts holds nothing up.
 * Each -D below is a mistake that the check must find.
 */
#define READERS 2
#define BURSTS 3
#define BLOCKS 3

byte reading[READERS], published;
bool freed[BLOCKS];

active [READERS] proctype reader() {
  byte burst, block;
  do
  :: burst < BURSTS ->
#ifdef ENTER_LATE
    block = published;
    reading[_pid] = (reading[_pid] + 1) | 1;
#else
    reading[_pid] = (reading[_pid] + 1) | 1;
    block = published;
#endif
    assert(!freed[block]);
    reading[_pid] = (reading[_pid] + 1) & 254;
    burst++
  :: break
  od
}

active proctype writer() {
  byte noted[READERS], old, n;
  do
  :: published + 1 < BLOCKS ->
    old = published;
#ifndef NOTE_FIRST
    published = old + 1;
#endif
    for (n : 0 .. READERS - 1) { noted[n] = reading[n] };
#ifdef NOTE_FIRST
    published = old + 1;
#endif
    for (n : 0 .. READERS - 1) { (noted[n] & 1) == 0 || reading[n] != noted[n] };
    freed[old] = true
  :: else -> break
  od
}
