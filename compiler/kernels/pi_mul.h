/* The product of two tensors, value by value. */
#ifndef PI_MUL_H
#define PI_MUL_H

#include "pi_operands.h"

typedef struct {
    pi_operands operands;
    pi_factor factor;
} pi_mul_layer;

PI_FUNCTION void pi_mul_run(const void *parameters, const int8_t *first, const int8_t *second, int8_t *out,
                            int32_t count) {
    const pi_mul_layer *layer = (const pi_mul_layer *)parameters;
    const int32_t first_zero = layer->operands.first_zero;
    const int32_t second_zero = layer->operands.second_zero;
    const int32_t zero = layer->operands.zero;
    const int32_t multiplier = layer->factor.multiplier;
    const int32_t shift = layer->factor.shift;
#if PI_HELIUM
    if (shift < 0) {
        PI_LOOP for (; count > 0; count -= 4, first += 4, second += 4, out += 4) {
            const mve_pred16_t live = vctp32q((uint32_t)count);
            int32x4_t values = vmulq_s32(vsubq_n_s32(vldrbq_z_s32(first, live), first_zero),
                                         vsubq_n_s32(vldrbq_z_s32(second, live), second_zero));
            values = pi_quick_lanes(values, vdupq_n_s32(multiplier), vdupq_n_s32(shift), false);
            vstrbq_p_s32(out, pi_output_lanes(values, zero, -128, 127), live);
        }
        return;
    }
#else
    if (shift < 0 && shift >= -PI_QUICK_BITS) {
        const int32_t offset = pi_quick_offset(zero, ~shift);
        const int32_t centre = pi_opaque(-2 * first_zero);
        PI_LOOP for (const int8_t *end = out + count; out != end;) {
            const int32_t doubled = (centre + 2 * *first++) * (*second++ - second_zero);
            *out++ = pi_quick(doubled, multiplier, ~shift, offset, false);
        }
        return;
    }
#endif
    PI_LOOP for (int32_t i = 0; i < count; i++) {
        const int32_t product = (first[i] - first_zero) * (second[i] - second_zero);
        out[i] = pi_to_output(pi_rescale(product, multiplier, shift), zero, -128, 127);
    }
}

PI_FUNCTION void pi_mul(const void *layer, const pi_job *job) {
    pi_each_run(pi_mul_run, layer, &((const pi_mul_layer *)layer)->operands, job);
}

#endif
