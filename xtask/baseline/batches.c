// batches SOCKET OPERATION THREADS: for each count that arrives on the abstract socket, repeats the operation
// that often and answers with the nanoseconds that one took. OPERATION is getppid, open, function or paths.
// The threads work at the same time, each on a CPU of its own. They are new for each batch, since where a
// thread's stacks lie changes its speed.
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

enum { DEPTH = 6, PARTS = 5, MOST_THREADS = 2 };

static char path[] = "/nonexistent/aeonix/benchmark/file";
static void (*operation)(long);
static long count;
static int unready;

// The C library's wrapper has no frame pointer, which would hide its caller from a walk by those.
static inline __attribute__((always_inline)) void call(long number, long first, long second) {
    __asm__ volatile("syscall" : "+a"(number) : "D"(first), "S"(second), "d"(0L) : "rcx", "r11", "memory");
}

// The kernel ignores the argument, which is there for probes to read.
static void ask_for_parent(long trip) { call(SYS_getppid, (long)path, trip); }

static void open_nothing(long trip) {
    (void)trip;
    call(SYS_openat, AT_FDCWD, (long)path);
}

static void name_a_path(long trip) {
    char own[32];
    snprintf(own, sizeof own, "/tmp/%05ld", trip);
    call(SYS_getppid, (long)own, 0);
}

__attribute__((noinline)) void traced(long trip) { __asm__ volatile("push %0; pop %0" : "+r"(trip)); }

static double now_ns(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return (double)t.tv_sec * 1e9 + (double)t.tv_nsec;
}

static int in_order(const void *left, const void *right) {
    return (*(const double *)left > *(const double *)right) -
           (*(const double *)left < *(const double *)right);
}

// The median of its parts leaves out a cold start and an interrupt. The frames are for stacks to have.
static __attribute__((noinline)) double batch(int depth) {
    if (depth > 0) {
        volatile double cost = batch(depth - 1);
        return cost;
    }
    double costs[PARTS];
    long trip = 0, each = count / PARTS;
    for (int part = 0; part < PARTS; part++) {
        double start = now_ns();
        while (trip < (part + 1) * each)
            operation(trip++);
        costs[part] = (now_ns() - start) / (double)each;
    }
    qsort(costs, PARTS, sizeof *costs, in_order);
    return costs[PARTS / 2];
}

static void *work(void *cost) {
    // A wait in the kernel would start the threads at different times.
    __atomic_sub_fetch(&unready, 1, __ATOMIC_RELAXED);
    while (__atomic_load_n(&unready, __ATOMIC_RELAXED) > 0)
        ;
    *(double *)cost = batch(DEPTH);
    return NULL;
}

// Gives the mean of the threads' costs. They get the last CPUs that are allowed.
static double run_threads(int wanted) {
    pthread_t threads[MOST_THREADS];
    double costs[MOST_THREADS], mean = 0;
    pthread_attr_t attributes;
    cpu_set_t allowed, own;
    int started = 0;
    unready = wanted;
    if (sched_getaffinity(0, sizeof allowed, &allowed) || pthread_attr_init(&attributes))
        exit(1);
    for (int cpu = CPU_SETSIZE - 1; cpu >= 0 && started < wanted; cpu--) {
        CPU_ZERO(&own);
        CPU_SET(cpu, &own);
        if (CPU_ISSET(cpu, &allowed) && !pthread_attr_setaffinity_np(&attributes, sizeof own, &own) &&
            !pthread_create(&threads[started], &attributes, work, &costs[started]))
            started++;
    }
    if (started < wanted) {
        fprintf(stderr, "batches: only %d of %d threads had a CPU of their own\n", started, wanted);
        exit(1);
    }
    for (int thread = 0; thread < started; thread++) {
        pthread_join(threads[thread], NULL);
        mean += costs[thread] / started;
    }
    pthread_attr_destroy(&attributes);
    return mean;
}

int main(int argc, char **argv) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int threads = argc == 4 ? atoi(argv[3]) : 0, peer = socket(AF_UNIX, SOCK_STREAM, 0);
    if (threads < 1 || threads > MOST_THREADS || peer < 0)
        return 2;
    int length = snprintf(address.sun_path + 1, sizeof address.sun_path - 1, "%s", argv[1]);
    operation = strcmp(argv[2], "open") == 0       ? open_nothing
                : strcmp(argv[2], "function") == 0 ? traced
                : strcmp(argv[2], "paths") == 0    ? name_a_path
                                                   : ask_for_parent;
    // A page that was never written may be absent, and no probe could read it.
    *(volatile char *)path = '/';
    if (connect(peer, (struct sockaddr *)&address, offsetof(struct sockaddr_un, sun_path) + 1 + length))
        return 1;
    while (read(peer, &count, sizeof count) == sizeof count) {
        double cost = run_threads(threads);
        if (write(peer, &cost, sizeof cost) != sizeof cost)
            return 1;
    }
    return 0;
}
