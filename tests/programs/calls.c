// Makes known calls for the tests of hooks in user code. Each argument names a scenario. The status is 1 if a
// function gives a wrong result, as it would with a breakpoint in the wrong place.

#define _GNU_SOURCE
#include <alloca.h>
#include <netdb.h>
#include <pthread.h>
#include <sched.h>
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>
#ifdef __x86_64__
#include <emmintrin.h>
#endif

// The compiler may neither inline nor copy it, nor draw conclusions from its code.
#ifdef __clang__
#define KEPT __attribute__((noinline, weak))
#else
#define KEPT __attribute__((noipa))
#endif

static int has_breakpoint(const void *code) {
#ifdef __x86_64__
    return *(const volatile unsigned char *)code == 0xcc;
#else
    return *(const volatile unsigned *)code == 0xd42000a0;
#endif
}

typedef long Function(long);

// In shapes-*.S and library.c.
Function only_returns, loops_to_start, successor, jumps_on, jumps_if_small, borrows_a_tail, lends_its_tail;
Function runs_over, is_run_into, holds_data, reads_past_its_return, leaves_by_tail, work, passes_marker;
Function in_library;
Function work_part __asm__("work.part.0"), work_for_4 __asm__("work.constprop.0");
Function hidden __asm__("hidden.isra.0"), renamed __asm__("renamed.lto_priv.0");
long jumps_through(long number, Function *next);
extern Function *const conditional_jumps[16];
extern volatile unsigned short marker_semaphore;

#define EXPECT(condition)                                                                                    \
    if (!(condition)) {                                                                                      \
        printf("wrong: %s\n", #condition);                                                                   \
        exit(1);                                                                                             \
    }

static void shapes(void) {
    only_returns(0);
    EXPECT(loops_to_start(5) == 7 && jumps_on(1) == 12 && successor(2) == 3);
    EXPECT(jumps_if_small(4) == 5 && jumps_if_small(5) == -1);
    EXPECT(borrows_a_tail(0) == 101 && lends_its_tail(0) == 201);
    EXPECT(runs_over(1) == 33 && is_run_into(1) == 3);
    EXPECT(holds_data(0) == 0xc3c3 && holds_data(1) == 5 && reads_past_its_return(0) == 0xc3);
}

#ifdef __x86_64__
long starts_unprobeably(__m128i left, __m128i right);
#define UNPROBEABLE_CALL_IS_RIGHT                                                                            \
    (!__builtin_cpu_supports("avx") || starts_unprobeably(_mm_cvtsi32_si128(8), _mm_cvtsi32_si128(1)) == 9)
static const long flags[] = {0, 0x1, 0x4, 0x40, 0x80, 0x800, 0x880, 0x8c5};
#else
Function starts_unprobeably;
#define UNPROBEABLE_CALL_IS_RIGHT (starts_unprobeably(8) == 9)
static const long flags[] = {0, 1L << 28, 2L << 28, 4L << 28, 6L << 28, 8L << 28, 9L << 28, 15L << 28};
#endif

// The function must be traced. Not every processor can run it, but its breakpoint can be seen on any.
static void unprobeable(void) {
    const char *code = (const char *)starts_unprobeably;
    EXPECT(!has_breakpoint(code) && has_breakpoint(code + 4) && UNPROBEABLE_CALL_IS_RIGHT);
}

static void conditions(void) {
    for (int jump = 0; jump < 16; jump++) {
        for (int each = 0; each < 8; each++) {
            conditional_jumps[jump](flags[each]);
        }
    }
}

static void pointer(void) { EXPECT(jumps_through(1, successor) == 2); }

static void copies(void) {
    EXPECT(work(0) == 0 && work(1) == 2 && work(-2) == -4);
    EXPECT(work_part(3) == 6 && work_for_4(99) == 8 && renamed(1) == 4);
    hidden(0);
}

KEPT __attribute__((cold)) long seldom(long number) { return -number; }

// It has a jump table, one of whose cases lies in a cold part, and tail calls.
KEPT long chooses(long number) {
    switch (number) {
    case 0:
        return successor(10);
    case 1:
        return 21;
    case 2:
        return seldom(30) - 2;
    case 3:
        return successor(40) + 2;
    case 4:
        return jumps_on(43);
    case 5:
        return 65;
    default:
        return 0;
    }
}

static void cases(void) {
    long sum = 0;
    for (long number = 0; number < 7; number++) {
        sum += chooses(number);
    }
    EXPECT(sum == 162);
}

KEPT long jumps_to_library(long number) { return in_library(number); }

// The C library picks one of many variants.
KEPT size_t jumps_to_strlen(const char *text) { return strlen(text); }

static void libraries(void) {
    EXPECT(jumps_to_library(1) > 1000 && in_library(2) > 1000 && jumps_to_library(3) > 1000);
    EXPECT(jumps_to_strlen("four") == 4);
}

KEPT long descends(long depth) {
    volatile long below = depth > 0 ? descends(depth - 1) : -1;
    return below + 1;
}

static void deep(void) { EXPECT(descends(200) == 200); }

static ucontext_t contexts[2];

KEPT long yields(long side) {
    swapcontext(&contexts[side], &contexts[1 - side]);
    return side;
}

static void coroutine(void) {
    for (;;) {
        yields(1);
    }
}

static void coroutines(void) {
    static char stack[1 << 16];
    getcontext(&contexts[1]);
    contexts[1].uc_stack = (stack_t){.ss_sp = stack, .ss_size = sizeof stack};
    makecontext(&contexts[1], coroutine, 0);
    EXPECT(yields(0) + yields(0) + yields(0) == 0);
}

static jmp_buf way_out;

KEPT long may_leave(long number) {
    if (number < 0) {
        longjmp(way_out, 1);
    }
    return number;
}

// Every call has the same return address, at the same place if `room` is the same.
KEPT void attempt(Function *function, long number, size_t room) {
    volatile char *below = alloca(room + 1);
    *below = 0;
    if (setjmp(way_out) == 0) {
        function(number);
    }
}

static void leaving(void) {
    attempt(leaves_by_tail, -1, 0);
    attempt(may_leave, 2, 0);
    attempt(leaves_by_tail, 3, 0);
}

// More calls than there is room for records, each of which is left at another place.
static void litter(void) {
    for (size_t call = 0; call < 68000; call++) {
        attempt(may_leave, -1, 16 * call);
        // The loader starts to make room at 49,152, which takes it seconds in an emulator.
        if (call == 50000) {
            sleep(12);
        }
    }
    attempt(may_leave, 4, 0);
}

static void join(pid_t child) {
    int status = 0;
    EXPECT(waitpid(child, &status, 0) == child && status == 0);
}

KEPT long splits(long number) {
    pid_t child = fork();
    if (child != 0) {
        join(child);
    }
    return child == 0 ? -number : number;
}

static void forking(void) {
    if (splits(6) < 0) {
        _exit(0);
    }
}

KEPT long inner(long number) { return number + 1; }
KEPT long middle(long number) { return inner(number) + 1; }

static void nested(void) { EXPECT(middle(0) == 2); }

static void *hit_in_thread(void *unused) {
    inner(passes_marker(0));
    return unused;
}

static void hit(void) { hit_in_thread(NULL); }

static void in_thread(void) {
    pthread_t thread;
    EXPECT(pthread_create(&thread, NULL, hit_in_thread, NULL) == 0 && pthread_join(thread, NULL) == 0);
}

static void system_library(void) {
    struct addrinfo hints = {.ai_flags = AI_NUMERICHOST}, *found = NULL;
    char byte = 0;
    void *volatile memory = malloc(12345);
    free(memory);
    EXPECT(read(-7, &byte, 1) == -1 && getaddrinfo("no address", NULL, &hints, &found) == EAI_NONAME);
    in_thread();
}

static void run(const char *program) {
    pid_t child = fork();
    if (child == 0) {
        execl(program, "calls", "hit", NULL);
        _exit(1);
    }
    join(child);
}

// Makes 41 hits. On one CPU, each switch between a parent and its child is a chance to swap their perf
// events.
static void family(void) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    sched_setaffinity(0, sizeof one, &one);
    hit();
    pid_t child = fork();
    if (child != 0) {
        join(child);
        return;
    }
    for (int round = 0; round < 10; round++) {
        run("/proc/self/exe");
        hit();
        in_thread();
        hit();
    }
    _exit(0);
}

static void wait_for_line(void) {
    char line[16];
    EXPECT(fgets(line, sizeof line, stdin) != NULL);
}

static void show(void) {
    printf("breakpoint %d, semaphore %d\n", has_breakpoint(inner), marker_semaphore);
    fflush(stdout);
}

static const struct {
    const char *name;
    void (*perform)(void);
} scenarios[] = {
    {"shapes", shapes},   {"conditions", conditions},   {"pointer", pointer}, {"copies", copies},
    {"cases", cases},     {"libraries", libraries},     {"deep", deep},       {"coroutines", coroutines},
    {"leaving", leaving}, {"litter", litter},           {"forking", forking}, {"nested", nested},
    {"hit", hit},         {"libc", system_library},     {"family", family},   {"wait", wait_for_line},
    {"show", show},       {"unprobeable", unprobeable},
};

int main(int count, char **words) {
    for (int word = 1; word < count; word++) {
        size_t each = 0;
        while (strcmp(scenarios[each].name, words[word]) != 0) {
            EXPECT(++each < sizeof scenarios / sizeof *scenarios);
        }
        scenarios[each].perform();
    }
    return 0;
}
