/* Multiplying by a real factor in fixed point, with TFLite Micro's two roundings. */
#ifndef PI_RESCALE_H
#define PI_RESCALE_H

#include "pi_base.h"
#include "pi_integer.h"

/* multiplier * 2 ** (shift - 31) */
typedef struct {
    int32_t multiplier, shift;
} pi_factor;

/* The high half of the doubled product, with ties rounded up. */
PI_INLINE int32_t pi_multiply_q31(int32_t a, int32_t b) { return (int32_t)((pi_long_product(a, b) + (1 << 30)) >> 31); }

/* Divide by 2 ** bits, for 1 to 31 bits, with ties rounded away from zero. No product of pi_multiply_q31
 * is extreme enough to overflow here. */
PI_INLINE int32_t pi_shift_right(int32_t value, int32_t bits) {
    return (((value + (value >> 31)) >> (bits - 1)) + 1) >> 1;
}

/* Sums wrap, as the interpreter's do: with the zero point in the bias, only the total need fit. */
PI_INLINE int32_t pi_wrapping_add(int32_t a, int32_t b) { return (int32_t)((uint32_t)a + (uint32_t)b); }

PI_INLINE int32_t pi_rescale(int32_t value, int32_t multiplier, int32_t shift) {
    if (shift >= 0) return pi_multiply_q31((int32_t)((uint32_t)value << shift), multiplier);
    return pi_shift_right(pi_multiply_q31(value, multiplier), -shift);
}

/* The same as pi_multiply_q31(doubled / 2, multiplier) + offset. */
PI_INLINE int32_t pi_multiply_add(int32_t doubled, int32_t multiplier, int32_t offset) {
#if PI_DSP
    int32_t result;
    __asm__("smmlar %0, %1, %2, %3" : "=r"(result) : "r"(doubled), "r"(multiplier), "r"(offset));
    return result;
#else
    return (int32_t)((pi_long_product(doubled, multiplier) + 0x80000000) >> 32) + offset;
#endif
}

/* A layer suits pi_quick if each of its factors is from 2 ** -23 to a half, no sum reaches 2 ** 30, and its activation
 * clamps only to the range of int8. That holds for most layers that preictal or a converter writes. */
#define PI_QUICK_BITS 22

/* The output for twice a sum within 2 ** 30, and a shift from -PI_QUICK_BITS to -1, of which `bits` is the
 * complement. The second rounding and the zero point are then one addition, of pi_quick_offset, before the
 * shift. Under a rectifier all negative sums end up as the zero point, so their ties need no care. */
PI_INLINE int8_t pi_quick(int32_t doubled, int32_t multiplier, int32_t bits, int32_t offset, bool rectified) {
    int32_t value = pi_multiply_add(doubled, multiplier, rectified ? offset : offset + (doubled >> 31)) >> bits;
#if PI_DSP
    __asm__("ssat %0, #8, %1, asr #1" : "=r"(value) : "r"(value) : "cc");
    return (int8_t)value;
#else
    return (int8_t)pi_clamp(value >> 1, -128, 127);
#endif
}

PI_INLINE int32_t pi_quick_offset(int32_t zero, int32_t bits) { return (int32_t)((uint32_t)(2 * zero + 1) << bits); }

#if PI_DSP
/* pi_quick in assembly, in place, with twice the bias in r8, the multiplier in r9, `bits` in r10 and the offset in
 * r11. `doubling` is the shift that makes the register twice its sum. A signed output takes lr. */
#define PI_RECTIFIED(sum) "smmlar " sum ", " sum ", r9, r11\n"
#define PI_SIGNED(sum) "add lr, r11, " sum ", asr #31\n smmlar " sum ", " sum ", r9, lr\n"
#define PI_OUTPUT(rounding, sum, doubling)                        \
    "add " sum ", r8, " sum ", " doubling "\n" rounding(sum)      \
    "asr " sum ", " sum ", r10\n ssat " sum ", #8, " sum ", asr #1\n"
#endif

/* Add the output's zero point to any value, and clamp. */
PI_INLINE int8_t pi_to_output(int32_t value, int32_t zero, int32_t low, int32_t high) {
    return (int8_t)(pi_clamp(value, low - zero, high - zero) + zero);
}

#if PI_HELIUM
/* For shifts below zero. VRSHL rounds ties up, so a negative value first moves down by one. */
PI_INLINE int32x4_t pi_quick_lanes(int32x4_t values, int32x4_t multipliers, int32x4_t shifts, bool rectified) {
    values = vqrdmulhq_s32(values, multipliers);
    return vrshlq_s32(rectified ? values : vaddq_s32(values, vshrq_n_s32(values, 31)), shifts);
}

/* That move in assembly, which a rectified output does not need. */
#define PI_RECTIFIED_LANES(values, spare) ""
#define PI_SIGNED_LANES(values, spare) "vshr.s32 " spare ", " values ", #31\n vadd.i32 " values ", " values ", " spare "\n"

PI_INLINE int32x4_t pi_rescale_lanes(int32x4_t values, int32x4_t multipliers, int32x4_t shifts) {
    const int32x4_t right = vminq_s32(shifts, vdupq_n_s32(0));
    values = vqrdmulhq_s32(vshlq_s32(values, vsubq_s32(shifts, right)), multipliers);
    return vrshlq_s32(vaddq_s32(values, vshrq_n_s32(vandq_s32(values, right), 31)), right);
}

PI_INLINE int32x4_t pi_clamp_lanes(int32x4_t values, int32_t low, int32_t high) {
    return vminq_s32(vmaxq_s32(values, vdupq_n_s32(low)), vdupq_n_s32(high));
}

PI_INLINE int32x4_t pi_output_lanes(int32x4_t values, int32_t zero, int32_t low, int32_t high) {
    return pi_clamp_lanes(vqaddq_n_s32(values, zero), low, high);
}
#endif

#endif
