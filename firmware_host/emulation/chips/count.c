/* Unicorn's hook for each instruction. In Python it would slow the emulation a hundredfold. */
#include <stdint.h>

typedef struct {
    uint64_t value, deadline, stopped;
    int (*stop)(void *engine);
} counter;

PI_EXPORT void count(void *engine, uint64_t address, uint32_t size, counter *instructions)
{
    (void)address;
    (void)size;
    if (instructions->value < instructions->deadline) {
        instructions->value++;
    } else {
        instructions->stopped = 1;
        instructions->stop(engine);
    }
}
