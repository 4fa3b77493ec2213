// A library that `server.c` opens while it runs.

void plugin_call(void (*callback)(void)) {
    callback();
    __asm__ volatile("");
}
