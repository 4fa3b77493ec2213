// driver JOB COMMAND...: runs COMMAND under the programs of all.bpf.c whose names start with JOB.
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>
#include "event.h"
#include "probes.skel.h"

static int print_event(void *context, void *data, size_t size) {
    const struct event *event = data;
    const struct opened *opened = data;
    if (size == sizeof *event)
        printf("%s %u %u\n", event->name, event->pid, event->number);
    else
        printf("%s %u %d %s\n", opened->name, opened->pid, opened->result, opened->path);
    return 0;
}

// Adds up all the words that each CPU has under a key.
static __u64 total(const struct bpf_map *map, const void *key) {
    size_t count = (size_t)libbpf_num_possible_cpus() * bpf_map__value_size(map) / sizeof(__u64);
    __u64 parts[count], sum = 0;
    if (bpf_map__lookup_elem(map, key, bpf_map__key_size(map), parts, sizeof parts, 0))
        return 0;
    for (size_t part = 0; part < count; part++)
        sum += parts[part];
    return sum;
}

// Prints what the probes counted, so that the benchmark can check it. A histogram's rows end in a bar.
static void print_counts(const struct probes *probes, const char *job) {
    int has_bars = strcmp(job, "latency") == 0 || strcmp(job, "timed") == 0 || strcmp(job, "keyed") == 0;
    for (__u32 slot = 0; slot < SLOTS; slot++) {
        __u64 count = total(probes->maps.slots, &slot);
        if (count)
            printf("%u %llu%s\n", slot, count, has_bars ? " |" : "");
    }
    const struct bpf_map *maps[] = {probes->maps.names, probes->maps.paths, probes->maps.words,
                                    probes->maps.histograms};
    for (size_t position = 0; position < sizeof maps / sizeof maps[0]; position++) {
        const struct bpf_map *map = maps[position];
        char key[LONGEST_PATH] = "";
        for (char *last = NULL; !bpf_map__get_next_key(map, last, key, bpf_map__key_size(map)); last = key)
            printf("%s %llu%s\n", map == probes->maps.words ? "word" : key, total(map, key),
                   has_bars ? " |" : "");
    }
}

// libbpf attaches the others by their sections' names.
static int attach_uprobes(struct probes *probes, pid_t process, const char *path) {
    struct bpf_program *program;
    bpf_object__for_each_program (program, probes->obj) {
        const char *section = bpf_program__section_name(program);
        LIBBPF_OPTS(bpf_uprobe_opts, options, .func_name = "traced",
                    .retprobe = strcmp(section, "uretprobe") == 0);
        if (bpf_program__autoload(program) && section[0] == 'u' &&
            !bpf_program__attach_uprobe_opts(program, process, path, 0, &options))
            return 1;
    }
    return 0;
}

int main(int argc, char **argv) {
    struct probes *probes = probes__open();
    struct bpf_program *program;
    int gate[2];
    char go = 0;
    if (argc < 3 || !probes || pipe(gate))
        return 2;
    bpf_object__for_each_program (program, probes->obj)
        bpf_program__set_autoload(program, !strncmp(bpf_program__name(program), argv[1], strlen(argv[1])));
    if (probes__load(probes))
        return 1;

    pid_t child = fork();
    if (!child) {
        close(gate[1]);
        if (read(gate[0], &go, 1) == 1)
            execv(argv[2], argv + 2);
        _exit(127);
    }
    probes->bss->target = child;
    struct ring_buffer *ring = ring_buffer__new(bpf_map__fd(probes->maps.events), print_event, NULL, NULL);
    if (!ring || probes__attach(probes) || attach_uprobes(probes, child, argv[2]) ||
        write(gate[1], &go, 1) != 1)
        return 1;
    int prints = strcmp(argv[1], "print") == 0 || strcmp(argv[1], "opensnoop") == 0;
    while (!waitpid(child, NULL, prints ? WNOHANG : 0)) {
        usleep(5000);
        ring_buffer__consume(ring);
    }
    ring_buffer__consume(ring);
    print_counts(probes, argv[1]);
    fprintf(stderr, "lost %llu\n", probes->bss->lost);
    return 0;
}
