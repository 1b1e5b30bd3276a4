/* pi_conv.h on Helium, for a layer that suits pi_quick and pools at most two values. A pair of rows by four patches
 * fills all eight registers that VMLAV can add to. Each row's four sums are then rescaled as the lanes of a vector. */
#ifndef PI_FUSED_LANES_H
#define PI_FUSED_LANES_H

#include "pi_patch.h"
#include "pi_rescale.h"

#if PI_HELIUM
typedef struct pi_fused_lanes_layer pi_fused_lanes_layer;

/* Each pair's weights, in groups of 16 as in pi_matmul.h, are followed by three words for each of its rows: the bias;
 * the multiplier; and the shift in byte 0, with the distance to the next pair's output in byte 1. After the last pair
 * that distance is 0. With odd channels the first pair's second row is a dummy, which the next pair overwrites. */
struct pi_fused_lanes_layer {
    const int32_t *weights;
    const uint16_t *places; /* of a pair's eight values among the tile's outputs */
    int32_t rounds, skipped, zero; /* the first round leaves out `skipped` groups; the assembly reads these five */
    int32_t tile_outputs;
    void (*product)(const pi_fused_lanes_layer *layer, const int8_t **patches, int8_t *out, int32_t values);
    pi_sweep sweep;
};

/* A group of the pair at r9 by the patches at r1, r3, r5 and r7. Loads and products alternate where they can, so
 * that they overlap in the pipeline. It has 56 bytes of code. */
#define PI_FOUR_PATCHES(multiply)                              \
    "vldrb.8 q0, [r9], #16\n"                                  \
    "vldrb.8 q2, [r1], #16\n" multiply " r0, q0, q2\n"         \
    "vldrb.8 q1, [r9], #16\n" multiply " r8, q1, q2\n"         \
    "vldrb.8 q3, [r3], #16\n" multiply " r2, q0, q3\n"         \
    "vldrb.8 q2, [r5], #16\n" multiply " r10, q1, q3\n"        \
    "vldrb.8 q3, [r7], #16\n" multiply " r4, q0, q2\n"         \
    multiply " r12, q1, q2\n" multiply " r6, q0, q3\n" multiply " lr, q1, q3\n"

#define PI_NEIGHBOURS_LARGER "vrev64.32 q1, q0\n vmax.s16 q0, q0, q1\n"

/* Stores the first `values` of a pair's eight, which come position by position. */
#define PI_FUSED_LANES(name, rounding, pool)                                                                  \
    PI_ASSEMBLY void name(PI_IN_REGISTER const pi_fused_lanes_layer *layer, PI_IN_REGISTER const int8_t **patches, \
                          PI_IN_REGISTER int8_t *out, PI_IN_REGISTER int32_t values) {                        \
        __asm__("push {r4-r11, lr}\n"                                                                         \
                "vpush {d8-d9}\n"                                                                             \
                "vctp.16 r3\n"                                                                                \
                "ldm r0, {r4, r5, r8, r10, r11}\n"                                                            \
                "mov r9, r4\n"                                                                                \
                "vldrh.16 q4, [r5]\n"                                                                         \
                "movs r4, #56\n"                                                                              \
                "adr.w r12, 2f\n"                                                                             \
                "mla r12, r10, r4, r12\n"                                                                     \
                "add r12, r12, #1\n"                                                                          \
                "mov r10, r2\n"                                                                               \
                "ldm r1, {r4-r7}\n"                                                                           \
                "push {r4-r8, r10-r12}\n" /* four patches, rounds, out, zero, entry */                        \
                "1: ldm sp, {r1, r3, r5, r7, r11}\n" PI_FOUR_PATCHES("vmlav.s8")                              \
                "ldr.w pc, [sp, #28]\n"                                                                       \
                ".p2align 2\n"                                                                                \
                "2: .rept 8\n" PI_FOUR_PATCHES("vmlava.s8") ".endr\n"                                         \
                "subs r11, r11, #1\n"                                                                         \
                "bgt 2b\n"                                                                                    \
                "vmov d0, r0, r2\n vmov d1, r4, r6\n vmov d2, r8, r10\n vmov d3, r12, lr\n"                   \
                "ldm r9!, {r0-r5}\n"                                                                          \
                "vadd.i32 q0, q0, r0\n vqrdmulh.s32 q0, q0, r1\n"                                             \
                "vadd.i32 q1, q1, r3\n vqrdmulh.s32 q1, q1, r4\n"                                             \
                rounding("q0", "q2") rounding("q1", "q2")                                                     \
                "vrshl.s32 q0, r2\n vrshl.s32 q1, r5\n"                                                       \
                "ldrd r6, r7, [sp, #20]\n"                                                                    \
                "vqmovnb.s32 q0, q0\n vqmovnt.s32 q0, q1\n" pool                                              \
                "vqadd.s16 q0, q0, r7\n vqmovnb.s16 q0, q0\n"                                                 \
                "vpst\n vstrbt.16 q0, [r6, q4]\n"                                                             \
                "lsrs r5, r5, #8\n"                                                                           \
                "add r6, r5\n"                                                                                \
                "str r6, [sp, #20]\n"                                                                         \
                "bne 1b\n"                                                                                    \
                "add sp, #32\n"                                                                               \
                "vpop {d8-d9}\n"                                                                              \
                "pop {r4-r11, pc}");                                                                          \
    }
PI_FUSED_LANES(pi_fused_lanes_rectified_1, PI_RECTIFIED_LANES, "")
PI_FUSED_LANES(pi_fused_lanes_rectified_2, PI_RECTIFIED_LANES, PI_NEIGHBOURS_LARGER)
PI_FUSED_LANES(pi_fused_lanes_signed_1, PI_SIGNED_LANES, "")
PI_FUSED_LANES(pi_fused_lanes_signed_2, PI_SIGNED_LANES, PI_NEIGHBOURS_LARGER)

/* Scratch holds the copies of patches. */
PI_FUNCTION void pi_fused_lanes(const void *parameters, const pi_job *job) {
    const pi_fused_lanes_layer *layer = (const pi_fused_lanes_layer *)parameters;
    pi_cursor at = pi_first_position(&layer->sweep, job);
    PI_LOOP for (int32_t done = 0; at.left > 0; at.left -= PI_TILE, done += layer->tile_outputs) {
        const int8_t *patches[PI_TILE];
        pi_next_patches(&layer->sweep, job, &at, (int8_t *)job->scratch, patches);
        layer->product(layer, patches, job->out + done, 2 * at.left);
    }
}
#endif

#endif
