/* The front end's filter: a cascade of biquads, for one sample or for a line of one channel's samples.
 *
 * The library takes up to PI_MOST_FRAMES frames as a block, one channel and one biquad at a time, with that biquad's
 * state in registers. Fewer than PI_FEWEST_FRAMES are filtered one by one, which gives the same bytes. */
#ifndef PI_FILTER_H
#define PI_FILTER_H

#include <stdbool.h>
#include <stdint.h>

#include "pi_assembly.h"
#include "pi_integer.h"

#define PI_COEFFICIENT_BITS 29
#define PI_GUARD_BITS 12

/* A function whose registers and stack are its own, and are given back before the network runs. */
#ifdef __GNUC__
#define PI_OWN_FRAME static __attribute__((noinline, unused))
#else
#define PI_OWN_FRAME static inline
#endif

/* A block has an even number of frames in this range. Fewer are faster one frame at a time. */
#define PI_FEWEST_FRAMES 6
#define PI_MOST_FRAMES 32

static inline int64_t pi_wide_product(int32_t a, int32_t b)
{
#if defined(__GNUC__) && defined(__thumb2__)
    int64_t product;
    __asm__("smull %Q0, %R0, %1, %2" : "=r"(product) : "r"(a), "r"(b));
    return product;
#else
    return pi_long_product(a, b);
#endif
}

static inline int64_t pi_accumulate(int64_t sum, int32_t a, int32_t b)
{
#if defined(__GNUC__) && defined(__thumb2__)
    __asm__("smlal %Q0, %R0, %1, %2" : "+r"(sum) : "r"(a), "r"(b));
    return sum;
#else
    return sum + pi_long_product(a, b);
#endif
}

/* The cascade's last value as a sample. */
static inline int16_t pi_filtered(int32_t x)
{
    x = ((x >> (PI_GUARD_BITS - 1)) + 1) >> 1;
    return (int16_t)(x > INT16_MAX ? INT16_MAX : (x < INT16_MIN ? INT16_MIN : x));
}

/* One sample through the cascade. `taps` holds b0, b1, b2, -a1, -a2 for each section.
 * Each section's output delays in `z` are the next one's input delays. */
static inline int16_t pi_biquads(const int32_t *taps, int sections, int32_t *restrict z, int32_t sample)
{
    int32_t x = sample * (1 << PI_GUARD_BITS);
    int32_t x1 = z[0];
    int32_t x2 = z[1];
#if defined(__GNUC__)
    /* A compiler that knows the taps turns each 64-bit multiply-add into several instructions. */
    __asm__ volatile("" : "+r"(taps));
#pragma GCC unroll 4
#endif
    for (int s = 0; s < sections; s++, taps += 5, z += 2) {
        const int32_t y1 = z[2], y2 = z[3];
        int64_t sum = (int64_t)1 << (PI_COEFFICIENT_BITS - 1);
        z[0] = x;
        z[1] = x1;
        sum = pi_accumulate(sum, taps[0], x);
        sum = pi_accumulate(sum, taps[1], x1);
        sum = pi_accumulate(sum, taps[2], x2);
        sum = pi_accumulate(sum, taps[3], y1);
        sum = pi_accumulate(sum, taps[4], y2);
        x = (int32_t)(sum >> PI_COEFFICIENT_BITS);
        x1 = y1;
        x2 = y2;
    }
    z[0] = x;
    z[1] = x1;
    return pi_filtered(x);
}

/* An even number of values through the cascade, in place: section by section, with its taps and delays in
 * registers. */
#if defined(__GNUC__) && defined(__thumb2__) && !defined(__ARM_BIG_ENDIAN)
/* r4-r8 are the taps. The newest input and output replace the older of their delays. The bit that LSRS
 * shifts out last does the rounding. */
#define PI_BIQUAD(x1, x2, y1, y2, place)                                               \
    "smull r0, r1, r6, " x2 "\n ldr " x2 ", [r12, #" place "]\n"                       \
    "smlal r0, r1, r4, " x2 "\n smlal r0, r1, r5, " x1 "\n"                            \
    "smlal r0, r1, r7, " y1 "\n smlal r0, r1, r8, " y2 "\n"                            \
    "lsrs r0, r0, #29\n adc " y2 ", r0, r1, lsl #3\n"
#define PI_TWO_BIQUADS \
    PI_BIQUAD("r2", "r3", "r9", "r10", "0") PI_BIQUAD("r3", "r2", "r10", "r9", "4") "strd r10, r9, [r12], #8\n"

PI_ASSEMBLY void pi_cascade(PI_IN_REGISTER const int32_t *taps, PI_IN_REGISTER int32_t *z, PI_IN_REGISTER int32_t *line,
                            PI_IN_REGISTER const int32_t *end, PI_IN_REGISTER int sections)
{
    __asm__("push {r4-r11, lr}\n"
            "ldr r4, [sp, #36]\n"
            "add r4, r1, r4, lsl #3\n"
            "push {r0-r2, r4}\n" /* taps, delays, line, the last delays */
            "mov lr, r3\n"
            "mov r12, r2\n"
            "ldrd r2, r3, [r1]\n"
            "1: ldm r0!, {r4-r8}\n"
            "ldrd r9, r10, [r1, #8]\n"
            "strd r0, r1, [sp]\n"
            "sub r0, lr, r12\n"
            "lsls r0, r0, #28\n"
            "bmi 3f\n" /* an odd number of pairs */
            "2:\n" PI_TWO_BIQUADS "3:\n" PI_TWO_BIQUADS
            "cmp r12, lr\n"
            "bne 2b\n"
            "ldm sp, {r0, r1, r12}\n"
            "ldr r4, [sp, #12]\n"
            "strd r2, r3, [r1], #8\n"
            "ldrd r2, r3, [r1]\n" /* this section's old outputs are the next one's old inputs */
            "cmp r1, r4\n"
            "bne 1b\n"
            "strd r9, r10, [r1]\n"
            "add sp, #16\n"
            "pop {r4-r11, pc}");
}
#else
static inline void pi_cascade(const int32_t *taps, int32_t *z, int32_t *line, const int32_t *end, int sections)
{
    int32_t y1 = z[0], y2 = z[1];
    for (int s = 0; s < sections; s++, taps += 5, z += 2) {
        int32_t x1 = z[0], x2 = z[1];
        y1 = z[2];
        y2 = z[3];
        for (int32_t *x = line; x != end; x++) {
            const int64_t sum = pi_wide_product(taps[0], *x) + pi_wide_product(taps[1], x1) +
                                pi_wide_product(taps[2], x2) + pi_wide_product(taps[3], y1) +
                                pi_wide_product(taps[4], y2);
            x2 = x1;
            x1 = *x;
            y2 = y1;
            *x = y1 = (int32_t)((sum + (1 << (PI_COEFFICIENT_BITS - 1))) >> PI_COEFFICIENT_BITS);
        }
        z[0] = x1;
        z[1] = x2;
    }
    z[0] = y1;
    z[1] = y2;
}
#endif

#endif
