// A library for calls.c. Built with another STEP, it takes the first one's place through LD_PRELOAD.

#ifndef STEP
#define STEP 1000
#endif

long in_library(long number) { return number + STEP; }
