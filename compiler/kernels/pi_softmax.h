/* Softmax over each row, to a zero point of -128 and a scale that is a power of two.
 *
 * Where all its outputs are small, the .tflite goes to 16 bits, and then to int8 in steps as fine as 2 ** -14. */
#ifndef PI_SOFTMAX_H
#define PI_SOFTMAX_H

#include "pi_rescale.h"

/* powers[reach - d] is the exponential, in Q31, of a value d below the row's largest, and powers[0] is zero.
 *
 * A share is a power over the row's total. The interpreter rounds it once or, by way of 16 bits, three times.
 * None of that reaches its low PI_SHARE_SPARE bits. Without those, and for a total below 2, all roundings
 * together add `rounding` and shift by `bits`. */
typedef struct {
    const int32_t *powers;
    int32_t reach, width, rounding, bits;
} pi_softmax_layer;

#define PI_SHARE_SPARE 14
/* A total has this many integer bits. */
#define PI_TOTAL_BITS 12

/* 1 / (1 + x) for x from 0 to 1, both in Q31, by three steps of Newton's method in Q29. */
PI_INLINE int32_t pi_one_over_one_plus(int32_t x) {
    const int32_t half = (x >> 1) + (1 << 30);
    int32_t guess = 1515870810 + pi_multiply_q31(half, -1010580540); /* 48/17 - 32/17 * half */
    PI_LOOP for (int i = 0; i < 3; i++) {
        guess += 4 * pi_multiply_q31(guess, (1 << 29) - pi_multiply_q31(half, guess));
    }
    return guess >= 1 << 30 ? INT32_MAX : 2 * guess;
}

/* Values at or below `least` have no power. */
#if PI_HELIUM
PI_INLINE int32x4_t pi_power_lanes(const int32_t *powers, const int8_t *in, int32_t least, mve_pred16_t live) {
    const int32x4_t places = vmaxq_s32(vsubq_n_s32(vldrbq_z_s32(in, live), least), vdupq_n_s32(0));
    return vldrwq_gather_shifted_offset_z_s32(powers, vreinterpretq_u32_s32(places), live);
}
#else
PI_INLINE uint32_t pi_power(const int32_t *powers, int32_t value, int32_t least) {
    return (uint32_t)powers[pi_max(value - least, 0)];
}
#endif

/* `out` may be `in`. */
PI_FUNCTION void pi_softmax_row(const pi_softmax_layer *layer, const int8_t *in, int8_t *out) {
    const int32_t *powers = layer->powers;
    const int8_t *end = in + layer->width;
    uint32_t total = 0;
#if PI_HELIUM
    int8_t largest = -128;
    PI_LOOP for (int32_t left = layer->width; left > 0; left -= 16) {
        const mve_pred16_t live = vctp8q((uint32_t)left);
        largest = vmaxvq_p_s8(largest, vldrbq_z_s8(end - left, live), live);
    }
    const int32_t least = largest - layer->reach;
    PI_LOOP for (int32_t left = layer->width; left > 0; left -= 4) {
        const int32x4_t values = pi_power_lanes(powers, end - left, least, vctp32q((uint32_t)left));
        total = vaddvaq_u32(total, vreinterpretq_u32_s32(vrshrq_n_s32(values, PI_TOTAL_BITS)));
    }
#else
    int32_t largest = -128;
    const int8_t *at = in;
    PI_LOOP do {
        largest = pi_max(largest, *at);
    } while (++at != end);
    const int32_t least = pi_opaque(largest - layer->reach);
    at = in;
    PI_LOOP do {
        total += (pi_power(powers, *at, least) + (1 << (PI_TOTAL_BITS - 1))) >> PI_TOTAL_BITS;
    } while (++at != end);
#endif
    int32_t doublings = 0;
    PI_LOOP while (total >> doublings >= 2u << (31 - PI_TOTAL_BITS)) {
        doublings++;
    }
    const int32_t reciprocal = pi_one_over_one_plus((int32_t)((total << (PI_TOTAL_BITS - doublings)) - 0x80000000u));
    const int32_t bits = layer->bits + doublings;
    const int32_t offset = pi_opaque((layer->rounding << doublings) - (128 << bits));
#if PI_HELIUM
    PI_LOOP for (int32_t left = layer->width; left > 0; left -= 4, in += 4, out += 4) {
        const mve_pred16_t live = vctp32q((uint32_t)left);
        int32x4_t shares = vqrdmulhq_n_s32(pi_power_lanes(powers, in, least, live), reciprocal);
        shares = vshlq_r_s32(vaddq_n_s32(vshrq_n_s32(shares, PI_SHARE_SPARE), offset), -bits);
        vstrbq_p_s32(out, vminq_s32(shares, vdupq_n_s32(127)), live);
    }
#else
    const uint32_t doubled = 2 * (uint32_t)reciprocal;
    PI_LOOP do {
        const uint64_t product = (uint64_t)doubled * pi_power(powers, *in, least);
        const uint32_t share = (uint32_t)(product >> 32) + ((uint32_t)product >> 31);
        *out++ = (int8_t)pi_clamp(((int32_t)(share >> PI_SHARE_SPARE) + offset) >> bits, -128, 127);
    } while (++in != end);
#endif
}

PI_FUNCTION void pi_softmax(const void *parameters, const pi_job *job) {
    const pi_softmax_layer *layer = (const pi_softmax_layer *)parameters;
    const int8_t *in = job->memory + (job->in[0] + job->row * layer->width);
    PI_LOOP for (int32_t place = 0; place < job->rows * layer->width; place += layer->width) {
        pi_softmax_row(layer, in + place, job->out + place);
    }
}

#endif
