// A program with types and stacks to trace. Each argument names a scenario.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

// It keeps a function and its calling convention, and `KEEP` keeps a call from becoming a jump.
#ifdef __clang__
#define APART __attribute__((noinline))
#else
#define APART __attribute__((noipa))
#endif
#define INLINED static inline __attribute__((always_inline))
#define KEEP(value) __asm__ volatile("" : : "r"(value) : "memory")

enum state { IDLE, BUSY = 7, FAILED = -2 };

struct connection {
#ifdef PADDED
    long padding[3];
#endif
    unsigned short port;
    enum state state;
    unsigned flags : 3;
    int level : 5;
    double load;
    float ratio;
};

struct request {
    const char *path;
    char method[8];
    void *peer;
    struct request *next;
};

struct point {
    int x;
    short y;
    long z;
};

long requests_served = 41;

APART int handle(struct request *request, int depth) {
    requests_served += request->next != NULL;
    KEEP(request); // the line that is traced
    return depth - 8;
}

APART long many(long a, long b, long c, long d, long e, long f, short seventh, struct point place) {
    return a + b + c + d + e + f + seventh + place.x + place.y + place.z;
}

APART long moved(struct point place) { return place.x + place.y + place.z; }

APART double scale(double factor, float bias) { return factor * 3 + bias; }

APART char *greeting(void) { return "hello"; }

INLINED int twice(int number) {
    KEEP(number);
    return 2 * number;
}

static __attribute__((noinline)) int partial(int used, int unused) {
    (void)unused;
    KEEP(used);
    return used;
}

static void types(int seed) {
    struct connection peer = {
        .port = 8080, .state = FAILED, .flags = 5, .level = -3, .load = 0.75, .ratio = -2.5F};
    struct request second = {.path = "/second"};
    struct request first = {.path = "/first", .method = "GET", .peer = &peer, .next = &second};
    struct point place = {-1, 2, 1L << 40};
    KEEP(handle(&first, 3) + many(1, 2, 3, 4, 5, 6, -7, place) + moved(place));
    KEEP((long)scale(1.5, 0.25F) + greeting()[0]);
    KEEP(twice(getpid() > 0 ? seed : 0));
    KEEP(twice(getpid() > 0 ? seed + 1 : 0));
    KEEP(partial(seed, getpid()) + partial(seed + 1, getpid()));
}

APART void stop_here(void) {
    struct timespec now;
    // The vDSO leaves this clock to the kernel.
    KEEP(clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &now));
}

APART void on_signal(int number) {
    stop_here();
    KEEP(number);
}

INLINED void inlined_step(void) { KEEP(raise(SIGUSR1)); }

APART int compare(const void *left, const void *right) {
    inlined_step();
    return left < right;
}

APART void sorted(void) {
    int numbers[2] = {0};
    qsort(numbers, 2, sizeof *numbers, compare);
    KEEP(numbers[0]);
}

static void *generated;

static void write_perf_map(void) {
    char path[64];
    snprintf(path, sizeof path, "/tmp/perf-%d.map", getpid());
    FILE *file = fopen(path, "w");
    if (!file || fprintf(file, "%lx 14 generated code\n", (long)generated) < 0 || fclose(file)) {
        abort();
    }
}

// Calls `sorted` from generated code, which has a frame pointer and nothing else.
APART void through_generated(void) {
#ifdef __x86_64__
    static const unsigned char code[] = {0x55, 0x48, 0x89, 0xe5, 0xff, 0xd7, 0x5d, 0xc3};
#else
    // Its frame record is not at the top of its frame.
    static const unsigned code[] = {0xa9be7bfd, 0x910003fd, 0xd63f0000, 0xa8c27bfd, 0xd65f03c0};
#endif
    generated =
        mmap(NULL, sizeof code, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    memcpy(generated, code, sizeof code);
    __builtin___clear_cache(generated, (char *)generated + sizeof code);
    ((void (*)(void (*)(void)))generated)(sorted);
    KEEP(atexit(write_perf_map));
}

static void through_plugin(const char *path, void (*callback)(void)) {
    void *plugin = dlopen(path, RTLD_NOW);
    void (*call)(void (*)(void)) = plugin ? (void (*)(void (*)(void)))dlsym(plugin, "plugin_call") : NULL;
    if (!call) {
        abort();
    }
    call(callback);
    KEEP(plugin);
}

void *kept[2];

APART void first_caller(void) { kept[0] = malloc(1001); }

APART void second_caller(void) {
    void *brief = malloc(7007);
    KEEP(brief);
    free(brief);
    kept[1] = realloc(calloc(2, 100), 2002);
}

int main(int count, char **words) {
    KEEP(signal(SIGUSR1, on_signal));
    for (int position = 1; position < count; position++) {
        const char *word = words[position];
        if (strcmp(word, "types") == 0) {
            types(count + 18);
        } else if (strcmp(word, "plugin") == 0) {
            through_plugin("./libplugin.so", sorted);
        } else if (strcmp(word, "generated") == 0) {
            through_plugin("./libplugin.so", through_generated);
        } else if (strcmp(word, "malloc") == 0) {
            first_caller();
            second_caller();
        } else if (strcmp(word, "wait") == 0) {
            KEEP(puts("waiting") + fflush(stdout) + getchar());
        }
    }
    return 0;
}
