// Runs Aeonix programs from inside a C program. Link with -laeonix.
//
// A function that returns `int` gives AEONIX_OK, or else an error's code. The library prints nothing and
// installs no signal handler. It copies what it is given. Any function may be called from any thread and from
// a callback, but not from a signal handler. A callback must return: it may neither throw nor jump out.

#ifndef AEONIX_H
#define AEONIX_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

// No release changes the meaning of a number. A later one may add more, as it may to the kinds below.
enum aeonix_code {
    AEONIX_OK = 0,
    AEONIX_ERROR_COMPILE = 1,
    AEONIX_ERROR_NOT_AN_OBJECT = 2,
    AEONIX_ERROR_NEWER_OBJECT = 3,
    AEONIX_ERROR_DAMAGED_OBJECT = 4,
    AEONIX_ERROR_PERMISSION = 5,
    AEONIX_ERROR_NO_BTF = 6,
    AEONIX_ERROR_MISSING_HOOK = 7,
    AEONIX_ERROR_REFUSED = 8,
    AEONIX_ERROR_UNSAFE = 9,
    AEONIX_ERROR_COMMAND = 10,
    AEONIX_ERROR_PROCESS = 11,
    AEONIX_ERROR_OUTPUT = 12,
    AEONIX_ERROR_SYSTEM = 13,
    AEONIX_ERROR_INTERNAL = 14,
    AEONIX_ERROR_CONFIG = 15,
    AEONIX_ERROR_UNAVAILABLE = 16,
    AEONIX_ERROR_LACKING = 17,
    AEONIX_ERROR_USER = 18,
    AEONIX_ERROR_DESCRIPTION = 19,
    AEONIX_ERROR_UNANSWERED = 20,
    AEONIX_ERROR_EXTERN = 21,
    AEONIX_ERROR_UNKNOWN_STATE = 22,
    AEONIX_ERROR_TYPE = 23,
    AEONIX_ERROR_ACCESS = 24,
    AEONIX_ERROR_MAP_FULL = 25,
    AEONIX_ERROR_MEMORY = 26,
    AEONIX_ERROR_USAGE = 100,  // A null pointer, a malformed value, or a call out of order.
    AEONIX_ERROR_NO_KEY = 101, // The map lacks the key.
    AEONIX_ERROR_PANIC = 102,  // A bug in the library. Destroy the context.
};

// The outcome of the calling thread's latest call that returned a code. The message is empty after a success,
// and lasts until that thread's next such call.
int aeonix_last_error_code(void);
const char *aeonix_last_error_message(void);

// Values

enum aeonix_kind {
    AEONIX_NONE = 0,     // `None`, or the result of a unit that gives nothing.
    AEONIX_BOOL = 1,     // In `integer`.
    AEONIX_INT = 2,      // In `integer`.
    AEONIX_UNSIGNED = 3, // A `u64` or a pointer, in `unsigned_integer`.
    AEONIX_STRING = 4,   // A string or a symbol's name: `length` bytes at `text`.
    AEONIX_BYTES = 5,    // `length` bytes at `text`.
    AEONIX_GROUP = 6,    // A tuple, an array, a list, or a stack's names: `length` values at `items`.
    AEONIX_RECORD = 7,   // A record, a struct, a `stats` or a `hist`: `length` values with names at `items`.
    AEONIX_SOME = 8,     // One value at `items`.
    AEONIX_MAP = 9,      // `length` groups at `items`, each of a key and its value.
    AEONIX_FLOAT = 10,   // In `real`.
    AEONIX_RESULT_OK = 11,  // One value at `items`.
    AEONIX_RESULT_ERR = 12, // The same.
};

// Text from the library has a zero byte after it, and may have some inside.
typedef struct aeonix_value {
    int kind;
    const char *name; // Of a record's field, or else null.
    union {
        int64_t integer;
        uint64_t unsigned_integer;
        double real;
    };
    const char *text;
    const struct aeonix_value *items;
    size_t length;
} aeonix_value;

// These make values that point to their arguments, and need no freeing.
aeonix_value aeonix_int(int64_t integer);
aeonix_value aeonix_float(double real);
aeonix_value aeonix_string(const char *text);
aeonix_value aeonix_group(const aeonix_value *items, size_t length);

// Contexts

// Holds settings, and one loaded program at a time.
typedef struct aeonix aeonix;

// Gives null if it fails.
aeonix *aeonix_create(void);
// Detaches and frees. A run that has begun is stopped, and calls its callbacks until it returns. Null is
// ignored.
void aeonix_destroy(aeonix *context);

// Settings, each for the programs that are loaded after it

// `value` is written as for `aeonix-load --set`. Null takes the setting back.
int aeonix_set_config(aeonix *context, const char *name, const char *value);
// Limits hooks to a command and its descendants, which each run starts. `words` ends with a null pointer.
// Without this or the next, hooks see every process but the caller's.
int aeonix_trace_command(aeonix *context, const char *const *words);
int aeonix_trace_process(aeonix *context, uint32_t id);
// Lets `spawn` take a program whose name is computed at run time, and a `uretprobe` replace the return
// address of a function whose returns cannot all be found.
int aeonix_allow_unsafe(aeonix *context, bool allow);
// The most kernel memory that loading may set aside, as for `aeonix-load --memory`. 0 means the default.
int aeonix_limit_memory(aeonix *context, uint64_t bytes);

// Callbacks are settings too. They run on the thread that is in aeonix_run, and what they are handed lasts
// until they return.

enum aeonix_event_kind {
    AEONIX_EVENT_LINE = 1,    // `text` is the line, and `value` a group of the values in it.
    AEONIX_EVENT_RECORD = 2,  // `text` is empty, and `value` the record.
    AEONIX_EVENT_STATE = 3,   // `text` is the state's name, and `value` what it holds.
    AEONIX_EVENT_LOSS = 4,    // `text` is the report, and `value` a record of kind, count, file and line.
    AEONIX_EVENT_WARNING = 5, // `text` is a warning of the compiler, and `value` is none. These come first.
};

// Without this callback, output is dropped.
typedef void (*aeonix_output_callback)(void *user, int kind, const char *text, const aeonix_value *value);
int aeonix_on_output(aeonix *context, aeonix_output_callback callback, void *user);

// Takes the words of each `spawn`, ended by a null pointer, and the library starts no process. Any result but
// 0 is reported as a loss.
typedef int (*aeonix_spawn_callback)(void *user, const char *const *words);
int aeonix_on_spawn(aeonix *context, aeonix_spawn_callback callback, void *user);

// Answers an `extern unit` in `result`, which starts as none. It is copied after the return, so it must not
// point to the callback's own variables. Any result but 0 ends the run with AEONIX_ERROR_EXTERN.
typedef int (*aeonix_extern_callback)(void *user, const aeonix_value *arguments, size_t count,
                                      aeonix_value *result);
int aeonix_on_extern(aeonix *context, const char *name, aeonix_extern_callback callback, void *user);

// Running

typedef struct aeonix_outcome {
    int status;         // What the program gave to `stop`, or 1 after a fault outside a hook, or else 0.
    int command_status; // Of the traced command, or -1 if none ended by itself.
    uint64_t lost;      // How many losses were reported.
} aeonix_outcome;

// These put a program into the kernel, and attach nothing. On success, the one before it is stopped.
int aeonix_load_source(aeonix *context, const char *source);
int aeonix_load_object(aeonix *context, const void *object, size_t size);
// Attaches the loaded program, and returns when it has ended. Each load allows one run. `outcome` may be
// null.
int aeonix_run(aeonix *context, aeonix_outcome *outcome);
// Loads and runs.
int aeonix_run_source(aeonix *context, const char *source, aeonix_outcome *outcome);
// Ends the loaded program's hooks. Its run then hands over the last output, runs `#final` and returns.
int aeonix_stop(aeonix *context);

// The state of the loaded program, before, while and after it runs. With a null `key` these mean the whole
// state, and otherwise one entry of a map.

// On failure `*value` is null. Otherwise free it with aeonix_free_value.
int aeonix_get(aeonix *context, const char *name, const aeonix_value *key, aeonix_value **value);
void aeonix_free_value(aeonix_value *value);
int aeonix_set(aeonix *context, const char *name, const aeonix_value *key, const aeonix_value *value);
int aeonix_remove(aeonix *context, const char *name, const aeonix_value *key);

#ifdef __cplusplus
}
#endif

#endif
