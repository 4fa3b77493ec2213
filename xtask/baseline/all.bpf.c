// The other jobs. They stand apart so that the benchmark's time for clang is that of the four smallest.
#include "probes.bpf.c" // NOLINT(bugprone-suspicious-include)
#include <asm/ptrace.h>
#include <asm/unistd.h>

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct super_block {
    unsigned long s_magic;
};
struct inode {
    struct super_block *i_sb;
};
struct file {
    struct inode *f_inode;
};
struct mm_struct {
    struct file *exe_file;
};
struct task_struct {
    struct mm_struct *mm;
};
#pragma clang attribute pop

struct path {
    char text[LONGEST_PATH];
};

struct buckets {
    __u64 counts[BUCKETS];
};

static const struct buckets no_buckets;

#define PER_CPU_HASH(name, key_type, value_type)                                                             \
    struct {                                                                                                 \
        __uint(type, BPF_MAP_TYPE_PERCPU_HASH);                                                              \
        __uint(max_entries, 1024);                                                                           \
        __type(key, key_type);                                                                               \
        __type(value, value_type);                                                                           \
    } name SEC(".maps") // NOLINT(bugprone-macro-parentheses)

PER_CPU_HASH(paths, struct path, __u64);
PER_CPU_HASH(words, __u64, __u64);
PER_CPU_HASH(histograms, struct name, struct buckets);

struct {
    __uint(type, BPF_MAP_TYPE_STACK_TRACE);
    __uint(max_entries, SLOTS);
    __type(key, __u32);
    __type(value, __u64[127]);
} stacks SEC(".maps");

static __always_inline void count_key(void *map, const void *key) {
    __u64 one = 1, *count = bpf_map_lookup_elem(map, key);
    if (count)
        ++*count;
    else
        bpf_map_update_elem(map, key, &one, BPF_NOEXIST);
}

// NOLINTBEGIN(performance-no-int-to-ptr): a context holds its pointers as words.
SEC("tp_btf/sys_enter") int path(__u64 *ctx) {
    if (ctx[1] != __NR_getppid || !in_scope())
        return 0;
    struct path key = {};
    bpf_probe_read_user_str(&key, sizeof key, (void *)((struct pt_regs *)ctx[0])->rdi);
    count_key(&paths, &key);
    return 0;
}

SEC("raw_tp/sys_enter") int kstack(__u64 *ctx) {
    if (ctx[1] == __NR_getppid && in_scope())
        bump(bpf_get_stackid(ctx, &stacks, 0));
    return 0;
}

SEC("raw_tp/sys_enter") int ustack(__u64 *ctx) {
    if (ctx[1] == __NR_getppid && in_scope())
        bump(bpf_get_stackid(ctx, &stacks, BPF_F_USER_STACK));
    return 0;
}

SEC("tp_btf/sys_exit") int opensnoop(__u64 *ctx) {
    struct pt_regs *registers = (struct pt_regs *)ctx[0];
    if (registers->orig_rax != __NR_openat || !in_scope())
        return 0;
    struct opened *event = bpf_ringbuf_reserve(&events, sizeof *event, 0);
    if (!event) {
        __sync_fetch_and_add(&lost, 1);
        return 0;
    }
    event->pid = target;
    event->result = (int)ctx[1];
    bpf_get_current_comm(event->name, sizeof event->name);
    bpf_probe_read_user_str(event->path, sizeof event->path, (void *)registers->rsi);
    bpf_ringbuf_submit(event, BPF_RB_NO_WAKEUP);
    return 0;
}

SEC("uprobe") int timed_enter(void *ctx) { return begin_call(); }

SEC("uretprobe") int timed_exit(void *ctx) { return end_call(); }

SEC("uprobe") int idle_enter(void *ctx) { return 0; }

SEC("uretprobe") int idle_exit(void *ctx) { return 0; }

static __always_inline void count_file_system(const struct task_struct *task) {
    __u64 magic = task->mm->exe_file->f_inode->i_sb->s_magic;
    count_key(&words, &magic);
}

SEC("fentry/__task_pid_nr_ns") int chain(__u64 *ctx) {
    if (in_scope())
        count_file_system((struct task_struct *)ctx[0]);
    return 0;
}

// NOLINTEND(performance-no-int-to-ptr)

SEC("raw_tp/sys_enter") int pointers(__u64 *ctx) {
    if (ctx[1] == __NR_getppid && in_scope())
        count_file_system(bpf_get_current_task_btf());
    return 0;
}

SEC("raw_tp/sys_enter") int keyed(__u64 *ctx) {
    if (!in_scope())
        return 0;
    struct name key;
    bpf_get_current_comm(&key, sizeof key);
    struct buckets *buckets = bpf_map_lookup_elem(&histograms, &key);
    if (!buckets) {
        bpf_map_update_elem(&histograms, &key, &no_buckets, BPF_NOEXIST);
        buckets = bpf_map_lookup_elem(&histograms, &key);
    }
    if (buckets)
        buckets->counts[log2_of(ctx[1]) % BUCKETS]++;
    return 0;
}

#define ARM(number)                                                                                          \
    case number:                                                                                             \
        bump(number);                                                                                        \
        break
#define FOUR_ARMS(first)                                                                                     \
    ARM(first);                                                                                              \
    ARM((first) + 10);                                                                                       \
    ARM((first) + 20);                                                                                       \
    ARM((first) + 30)

SEC("raw_tp/sys_enter") int arms(__u64 *ctx) {
    if (!in_scope())
        return 0;
    switch (ctx[1]) {
        FOUR_ARMS(0);
        FOUR_ARMS(40);
        FOUR_ARMS(80);
        FOUR_ARMS(120);
    default:
        break;
    }
    return 0;
}
