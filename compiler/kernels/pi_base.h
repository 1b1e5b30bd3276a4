/* What every kernel shares: the choice of kernel path, and the job that it is given.
 *
 * The DSP path makes two products with one SMLAD, and Helium 16 with one VMLAV. The plain path is C99 for any core.
 * A layer names the functions that it needs, so no others are linked. */
#ifndef PI_BASE_H
#define PI_BASE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "pi_assembly.h"

#if defined(__GNUC__) && defined(__thumb2__) && !defined(__ARM_BIG_ENDIAN) && !defined(PI_PLAIN_C)
#if defined(__ARM_FEATURE_MVE)
#define PI_HELIUM 1
#include <arm_mve.h>
#elif defined(__ARM_FEATURE_DSP) && defined(__ARM_FEATURE_UNALIGNED)
#define PI_DSP 1
#endif
#endif
#ifndef PI_HELIUM
#define PI_HELIUM 0
#endif
#ifndef PI_DSP
#define PI_DSP 0
#endif

/* Picks what holds on this path, such as the kernel of a layer. */
#if PI_DSP
#define PI_BY_PATH(dsp, helium, plain) dsp
#elif PI_HELIUM
#define PI_BY_PATH(dsp, helium, plain) helium
#else
#define PI_BY_PATH(dsp, helium, plain) plain
#endif

#ifdef __GNUC__
#define PI_INLINE static inline __attribute__((always_inline, unused))
#define PI_FUNCTION static __attribute__((noinline, unused))
/* Some hosts would align an array to 16 bytes, and the padding would add to the planned RAM. */
#define PI_WORD_ALIGNED __attribute__((aligned(4)))
#else
#define PI_INLINE static inline
#define PI_FUNCTION static inline
#define PI_WORD_ALIGNED
#endif

/* Unrolling costs flash, and the loops that gain from it are unrolled by hand. */
#ifdef __clang__
#define PI_LOOP _Pragma("clang loop unroll(disable) vectorize(disable)")
#else
#define PI_LOOP
#endif

/* Hides a variable's value. Compilers otherwise rewrite the DSP loops' sums and pointers into longer code. */
#if PI_DSP
#define PI_OPAQUE(variable) __asm__("" : "+r"(variable))
#else
#define PI_OPAQUE(variable) (void)0
#endif

/* Weighted layers work on PI_TILE positions and PI_BLOCK channels at a time, into sums[PI_TILE][PI_BLOCK].
 * The assembly relies on both: a position's sums are 128 bytes. */
#define PI_TILE_BITS 2
#define PI_TILE (1 << PI_TILE_BITS)
#define PI_BLOCK 32

/* Make output rows `row` up to `row + rows`, side by side at `out`.
 *
 * Byte n of input i is memory[in[i] + n], and only the bytes that those rows need are there. The fast
 * kernels may read up to 16 bytes past them, which the arena allows for, but never use what they find. */
typedef struct {
    const int8_t *memory;
    int32_t in[2];
    int8_t *out;
    int32_t *scratch;
    int32_t row, rows;
} pi_job;

PI_INLINE int32_t pi_min(int32_t a, int32_t b) { return a < b ? a : b; }

PI_INLINE int32_t pi_max(int32_t a, int32_t b) { return a > b ? a : b; }

PI_INLINE int32_t pi_clamp(int32_t value, int32_t low, int32_t high) { return pi_min(pi_max(value, low), high); }

PI_INLINE int32_t pi_round_up(int32_t value, int32_t power_of_two) {
    return (value + power_of_two - 1) & -power_of_two;
}

PI_INLINE int32_t pi_opaque(int32_t value) {
    PI_OPAQUE(value);
    return value;
}

/* The logarithm of a pool's size, which is 1, 2 or 4. */
PI_INLINE int32_t pi_pool_bits(int32_t pool) { return pool >> 1; }

#if PI_DSP
/* Four bytes at any address. */
typedef struct __attribute__((packed, may_alias)) {
    int32_t value;
} pi_word;

PI_INLINE int32_t pi_load(const int8_t *from) { return ((const pi_word *)from)->value; }

PI_INLINE void pi_store(int8_t *to, int32_t value) { ((pi_word *)to)->value = value; }
#endif

#endif
