/* The exported library over long signals, for this computer. It is built as one unit with the library's sources. */
#include "host_products.h"
#include "preictal.c"
#include "preictal_net.c"

/* The compiler may call these, and no C library is linked. */
__attribute__((visibility("hidden"))) void *memcpy(void *to, const void *from, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        ((volatile uint8_t *)to)[i] = ((const uint8_t *)from)[i];
    }
    return to;
}

__attribute__((visibility("hidden"))) void *memset(void *to, int value, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        ((volatile uint8_t *)to)[i] = (uint8_t)value;
    }
    return to;
}

/* A negative `second_of_day` leaves the clock unknown. */
PI_EXPORT void start(int32_t second_of_day)
{
    preictal_init();
    if (second_of_day >= 0) preictal_set_clock((uint32_t)second_of_day);
}

/* Returns how many decisions these frames completed. */
PI_EXPORT int64_t take_signal(const int16_t *frames, int64_t count, preictal_decision *decisions)
{
    int64_t made = 0;
    for (int64_t taken = 0; taken < count;) {
        taken += (int64_t)preictal_push(frames + taken * PREICTAL_CHANNELS, (size_t)(count - taken));
        if (preictal_read(decisions + made)) made++;
    }
    return made;
}

/* The network alone, from nothing, on `count` rows of its input. Writes the logits of each window. */
PI_EXPORT void take_features(const int8_t *rows, int64_t count, int8_t *logits)
{
    preictal_net_reset();
    while (count) {
        size_t room;
        int8_t *input = preictal_net_input(&room);
        if ((int64_t)room > count) room = (size_t)count;
        for (size_t i = 0; i < room * PREICTAL_NET_ROW_BYTES; i++) {
            input[i] = *rows++;
        }
        count -= (int64_t)room;
        if (!preictal_net_commit(room)) continue;
        for (int i = 0; i < PREICTAL_LOGITS; i++) {
            *logits++ = preictal_net_output()[i];
        }
    }
}
