/* Integer helpers. */
#ifndef PI_INTEGER_H
#define PI_INTEGER_H

#include <stdint.h>

/* Unrolling the front end's loops would cost much flash, and save little. */
#ifdef __clang__
#define PI_ROLLED _Pragma("clang loop unroll(disable)")
#else
#define PI_ROLLED
#endif

#ifdef __GNUC__
#define PI_LIKELY(condition) __builtin_expect(condition, 1)
#else
#define PI_LIKELY(condition) (condition)
#endif

/* The last two values of a recurrence then take turns, and need not be moved. */
#ifdef __GNUC__
#define PI_IN_PAIRS _Pragma("GCC unroll 2")
#else
#define PI_IN_PAIRS
#endif

static inline int32_t pi_limit(int32_t value, int32_t low, int32_t high)
{
    return value < low ? low : (value > high ? high : value);
}

static inline int32_t pi_size(int32_t value)
{
    return value < 0 ? -value : value;
}

/* A Cortex-M0+ or M23 has no long multiplication, and its compiler would call a routine for 64 by 64 bits.
 * So the product is made inline from 16-bit halves. */
#if defined(__GNUC__) && defined(__thumb__) && !defined(__thumb2__)
static inline __attribute__((always_inline)) int64_t pi_long_product(int32_t a, int32_t b)
{
    const int32_t a_low = a & 0xFFFF;
    const int32_t a_high = a >> 16;
    const int32_t b_low = b & 0xFFFF;
    const int32_t b_high = b >> 16;
    const int32_t first = a_high * b_low + (int32_t)((uint32_t)a_low * (uint32_t)b_low >> 16);
    const int32_t second = a_low * b_high + (first & 0xFFFF);
    const int32_t high = a_high * b_high + (first >> 16) + (second >> 16);
    return (int64_t)((uint64_t)(uint32_t)high << 32 | (uint32_t)a * (uint32_t)b);
}
#else
#define pi_long_product(a, b) ((int64_t)(a) * (b))
#endif

/* The high word of the product, with ties rounded up. */
static inline int32_t pi_high_product(int32_t a, int32_t b)
{
#if defined(__GNUC__) && defined(__ARM_FEATURE_DSP) && !defined(PI_PLAIN_C)
    __asm__("smmulr %0, %1, %2" : "=r"(a) : "r"(a), "r"(b));
    return a;
#else
    return (int32_t)((pi_long_product(a, b) + 0x80000000) >> 32);
#endif
}

/* The square root, rounded down. */
static inline uint32_t pi_root(uint64_t value)
{
    uint32_t root = 0;
    for (uint32_t bit = 1u << 31; bit; bit >>= 1) {
        if ((uint64_t)(root | bit) * (root | bit) <= value) root |= bit;
    }
    return root;
}

#endif
