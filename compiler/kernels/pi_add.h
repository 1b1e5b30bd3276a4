/* The sum of two tensors. Each is centred, shifted left by 20 and brought to a common scale. */
#ifndef PI_ADD_H
#define PI_ADD_H

#include "pi_operands.h"

/* The input of the coarser scale has a factor of exactly a half, and needs no product. `finer` is the
 * other's factor, with a shift below zero; `swapped` says that this other is the first. */
typedef struct {
    pi_operands operands;
    pi_factor finer, sum;
    int32_t swapped;
} pi_add_layer;

#if PI_DSP
/* As the quick loop of pi_add_run, four values at a time up to the end that `constants` starts with. */
PI_ASSEMBLY void pi_add_fours(PI_IN_REGISTER const int8_t *fine, PI_IN_REGISTER const int8_t *coarse,
                              PI_IN_REGISTER int8_t *out, PI_IN_REGISTER const int32_t *constants) {
    __asm__("push {r4-r11, lr}\n"
            "ldm r3, {r3-r11}\n"
            "push {r3}\n"
            ".p2align 2\n"
            "1: .irp i, 0, 1, 2, 3\n"
            "ldrsb r12, [r0, #\\i]\n"
            "ldrsb r3, [r1, #\\i]\n"
            "add r12, r4, r12, lsl #21\n"
            "add lr, r6, r12, asr #31\n"
            "smmlar r12, r12, r5, lr\n"
            "asr r12, r12, r7\n"
            "add r3, r8, r3, lsl #20\n"
            "add r3, r3, r12, lsl #1\n" PI_SIGNED("r3")
            "asr r3, r3, r10\n"
            "ssat r3, #8, r3, asr #1\n"
            "strb r3, [r2, #\\i]\n"
            ".endr\n"
            "ldr r3, [sp]\n"
            "adds r0, #4\n adds r1, #4\n adds r2, #4\n"
            "cmp r2, r3\n"
            "bne 1b\n"
            "pop {r3-r11, pc}");
}
#endif

PI_FUNCTION void pi_add_run(const void *parameters, const int8_t *first, const int8_t *second, int8_t *out,
                            int32_t count) {
    const pi_add_layer *layer = (const pi_add_layer *)parameters;
    const pi_operands *operands = &layer->operands;
    const int8_t *coarse = layer->swapped ? second : first;
    const int8_t *fine = layer->swapped ? first : second;
    const int32_t coarse_zero = layer->swapped ? operands->second_zero : operands->first_zero;
    const int32_t fine_zero = layer->swapped ? operands->first_zero : operands->second_zero;
    const pi_factor finer = layer->finer;
    const pi_factor sum = layer->sum;
    const int32_t zero = operands->zero;
#if PI_HELIUM
    if (sum.shift < 0) {
        PI_LOOP for (; count > 0; count -= 4, coarse += 4, fine += 4, out += 4) {
            const mve_pred16_t live = vctp32q((uint32_t)count);
            int32x4_t values = vshlq_n_s32(vsubq_n_s32(vldrbq_z_s32(fine, live), fine_zero), 20);
            values = pi_quick_lanes(values, vdupq_n_s32(finer.multiplier), vdupq_n_s32(finer.shift), false);
            values = vmlaq_n_s32(values, vsubq_n_s32(vldrbq_z_s32(coarse, live), coarse_zero), 1 << 19);
            values = pi_quick_lanes(values, vdupq_n_s32(sum.multiplier), vdupq_n_s32(sum.shift), false);
            vstrbq_p_s32(out, pi_output_lanes(values, zero, -128, 127), live);
        }
        return;
    }
#else
    if (sum.shift < 0 && sum.shift >= -PI_QUICK_BITS) {
        const int32_t fine_bits = -finer.shift;
        const int32_t bits = ~sum.shift;
        const int32_t offset = pi_quick_offset(zero, bits);
        const int32_t half = pi_quick_offset(0, fine_bits - 1);
        const int32_t fine_centre = pi_opaque(-fine_zero * (1 << 21));
        const int32_t coarse_centre = pi_opaque(-coarse_zero * (1 << 20));
        const int8_t *end = out + count;
#if PI_DSP
        if (count >= 32) { /* fewer would not pay for the call */
            const int32_t most = count & -4;
            const int32_t constants[] = {(int32_t)(uintptr_t)(out + most), fine_centre, finer.multiplier, half,
                                         fine_bits, coarse_centre, sum.multiplier, bits, offset};
            pi_add_fours(fine, coarse, out, constants);
            fine += most;
            coarse += most;
            out += most;
        }
#endif
        PI_LOOP while (out != end) {
            int32_t value = fine_centre + *fine++ * (1 << 21);
            value = pi_multiply_add(value, finer.multiplier, half + (value >> 31)) >> fine_bits;
            value = pi_opaque(coarse_centre + *coarse++ * (1 << 20)) + 2 * value;
            *out++ = pi_quick(value, sum.multiplier, bits, offset, false);
        }
        return;
    }
#endif
    PI_LOOP for (int32_t i = 0; i < count; i++) {
        int32_t value = pi_rescale((fine[i] - fine_zero) * (1 << 20), finer.multiplier, finer.shift);
        value += (coarse[i] - coarse_zero) * (1 << 19);
        out[i] = pi_to_output(pi_rescale(value, sum.multiplier, sum.shift), zero, -128, 127);
    }
}

PI_FUNCTION void pi_add(const void *layer, const pi_job *job) {
    pi_each_run(pi_add_run, layer, &((const pi_add_layer *)layer)->operands, job);
}

#endif
