/* Layer, group, instance and RMS norm: each row, less its centre, times a gain from its sum of squares.
 *
 * The interpreter takes thirteen operators and 16-bit tensors for this. Here two passes over the row give the
 * same bytes, since the squared deviations follow from the sum of the values and of their squares. */
#ifndef PI_NORM_H
#define PI_NORM_H

#include "pi_rescale.h"

/* A centre, and a deviation from it, are in so many parts of a step. */
#define PI_NORM_STEPS 32

typedef struct {
    const int32_t *fractions; /* the numerator and the pole of each */
    int32_t fraction_count, width;
    int32_t centred, centre; /* the centre is the row's mean, or else this */
    pi_factor mean;
    int32_t squares_multiplier, squares_bits;
    pi_factor factor;
    int32_t zero;
} pi_norm_layer;

PI_INLINE int32_t pi_norm_gain(const pi_norm_layer *layer, int32_t sum, int32_t squares, int32_t centre) {
    int64_t total = (int64_t)squares * (PI_NORM_STEPS * PI_NORM_STEPS);
    total += (int64_t)centre * (layer->width * centre - 2 * PI_NORM_STEPS * sum);
    total = ((total * layer->squares_multiplier >> (layer->squares_bits - 1)) + 1) >> 1;
    const uint32_t narrow = total < INT16_MAX ? (uint32_t)total : INT16_MAX;
    const int32_t *fraction = layer->fractions;
    const int32_t *end = fraction + 2 * layer->fraction_count;
    uint32_t gain = 0;
    PI_LOOP do {
        gain += (uint32_t)fraction[0] / (narrow + (uint32_t)fraction[1]);
    } while ((fraction += 2) != end);
    return (int32_t)gain;
}

/* Each output is `slope` times its input, plus `level`, rescaled. */
PI_INLINE void pi_norm_outputs(const pi_norm_layer *layer, const int8_t *in, int8_t *out, int32_t slope,
                               int32_t level) {
    const int32_t multiplier = layer->factor.multiplier;
    const int32_t shift = layer->factor.shift;
    const int32_t zero = layer->zero;
    const int8_t *end = in + layer->width;
#if PI_HELIUM
    if (shift < 0) {
        PI_LOOP for (int32_t left = layer->width; left > 0; left -= 4, in += 4, out += 4) {
            const mve_pred16_t live = vctp32q((uint32_t)left);
            int32x4_t values = vaddq_n_s32(vmulq_n_s32(vldrbq_z_s32(in, live), slope), level);
            values = pi_quick_lanes(values, vdupq_n_s32(multiplier), vdupq_n_s32(shift), false);
            vstrbq_p_s32(out, pi_output_lanes(values, zero, -128, 127), live);
        }
        return;
    }
#else
    if (shift < 0 && shift >= -PI_QUICK_BITS) {
        const int32_t offset = pi_quick_offset(zero, ~shift);
        slope = pi_opaque(2 * slope);
        level = pi_opaque(2 * level);
        PI_LOOP do {
            *out++ = pi_quick(*in * slope + level, multiplier, ~shift, offset, false);
        } while (++in != end);
        return;
    }
#endif
    PI_LOOP do {
        *out++ = pi_to_output(pi_rescale(*in * slope + level, multiplier, shift), zero, -128, 127);
    } while (++in != end);
}

PI_FUNCTION void pi_norm_row(const pi_norm_layer *layer, const int8_t *in, int8_t *out) {
    int32_t sum = 0, squares = 0;
#if PI_HELIUM
    PI_LOOP for (int32_t done = 0; done < layer->width; done += 16) {
        const int8x16_t values = vldrbq_z_s8(in + done, vctp8q((uint32_t)(layer->width - done)));
        sum = vaddvaq_s8(sum, values);
        squares = vmladavaq_s8(squares, values, values);
    }
#else
    const int8_t *at = in;
    const int8_t *end = in + layer->width;
    PI_LOOP do {
        sum += *at;
        squares += *at * *at;
    } while (++at != end);
#endif
    const int32_t centre = layer->centred ? pi_rescale(sum, layer->mean.multiplier, layer->mean.shift) : layer->centre;
    const int32_t gain = pi_norm_gain(layer, sum, squares, centre);
    pi_norm_outputs(layer, in, out, gain * PI_NORM_STEPS, -gain * centre);
}

PI_FUNCTION void pi_norm(const void *parameters, const pi_job *job) {
    const pi_norm_layer *layer = (const pi_norm_layer *)parameters;
    const int8_t *in = job->memory + (job->in[0] + job->row * layer->width);
    PI_LOOP for (int32_t place = 0; place < job->rows * layer->width; place += layer->width) {
        pi_norm_row(layer, in + place, job->out + place);
    }
}

#endif
