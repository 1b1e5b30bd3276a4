/* pi_depthwise.h on Helium, for a layer without a multiplier that suits pi_quick. Sixteen channels at a time are read
 * where they lie, and rescaled in their registers. Inputs are centred, so taps in the padding are simply left out. */
#ifndef PI_DEPTHWISE_LANES_H
#define PI_DEPTHWISE_LANES_H

#include "pi_rescale.h"
#include "pi_window.h"

#if PI_HELIUM
#define PI_LANES_CONSTANT_BYTES 144

/* The part of a window that lies on the input: `lines` lines of `taps` taps. Its weights start `skipped` bytes into a
 * block. The gaps are what is left over after each line, of the input and of the weights. */
typedef struct {
    const int32_t *weights;
    int32_t taps, tap_step, line_gap, weights_gap, input_zero, channels;
    int32_t skipped, lines, zero, block_bytes;
} pi_overlap;

/* A block of 16 channels has their biases, multipliers and int8 shifts, each in the order 0 2 4 6 1 3 5 7 of either
 * half, and then 16 weights for each tap. */
typedef struct {
    pi_window window;
    const int32_t *weights;
    int32_t input_zero, zero, block_bytes;
    void (*filter)(const pi_overlap *overlap, const int8_t *in, int8_t *out);
} pi_depthwise_lanes_layer;

/* One tap of eight channels, from r2 and r1. */
#define PI_EIGHT_LANES(place, even, odd)                                        \
    "vldrb.s16 q4, [r2, #" place "]\n vsub.i16 q4, q4, r10\n"                   \
    "vldrb.s16 q5, [r1], #8\n"                                                  \
    "vmullb.s16 q6, q4, q5\n vadd.i32 " even ", " even ", q6\n"                 \
    "vmullt.s16 q6, q4, q5\n vadd.i32 " odd ", " odd ", q6\n"

/* With the multipliers of the block at r0, and the shifts at r1. */
#define PI_RESCALE_FOUR(rounding, sums, index)                                                    \
    "vldrw.32 q4, [r0, #64 + 16 * " index "]\n vqrdmulh.s32 " sums ", " sums ", q4\n"             \
    "vldrb.s32 q5, [r1, #4 * " index "]\n" rounding(sums, "q4") "vrshl.s32 " sums ", " sums ", q5\n"

/* Eight outputs, or the r11 that are left, to r3. */
#define PI_STORE_EIGHT(even, odd)                                               \
    "vqmovnb.s32 " even ", " even "\n vqmovnt.s32 " even ", " odd "\n"          \
    "vqadd.s16 " even ", " even ", r7\n vqmovnb.s16 " even ", " even "\n"       \
    "vctp.16 r11\n vpst\n vstrbt.16 " even ", [r3], #8\n"                       \
    "subs r11, r11, #8\n"

/* r0 is the block, r4 its first input, and q0-q3 its sums. */
#define PI_FILTER_LANES_OF(name, rounding)                                                                     \
    PI_ASSEMBLY void name(PI_IN_REGISTER const pi_overlap *overlap, PI_IN_REGISTER const int8_t *in,           \
                          PI_IN_REGISTER int8_t *out) {                                                        \
        __asm__("push {r4-r11, lr}\n"                                                                          \
                "vpush {d8-d13}\n"                                                                             \
                "mov r4, r1\n mov r3, r2\n mov r12, r0\n"                                                      \
                "ldm r12!, {r0, r5, r6, r8-r11}\n"                                                             \
                "1: ldrd r1, r7, [r12]\n"                                                                      \
                "add r1, r0\n"                                                                                 \
                "mov r2, r4\n"                                                                                 \
                "vldrw.32 q0, [r0]\n vldrw.32 q1, [r0, #16]\n vldrw.32 q2, [r0, #32]\n vldrw.32 q3, [r0, #48]\n" \
                "2: wls lr, r5, 4f\n"                                                                          \
                "3:\n" PI_EIGHT_LANES("0", "q0", "q1") PI_EIGHT_LANES("8", "q2", "q3")                         \
                "add r2, r6\n"                                                                                 \
                "le lr, 3b\n"                                                                                  \
                "4: add r2, r8\n add r1, r9\n"                                                                 \
                "subs r7, #1\n"                                                                                \
                "bgt 2b\n"                                                                                     \
                "add r1, r0, #128\n"                                                                           \
                "ldrd r7, lr, [r12, #8]\n"                                                                     \
                PI_RESCALE_FOUR(rounding, "q0", "0") PI_RESCALE_FOUR(rounding, "q1", "1")                      \
                PI_STORE_EIGHT("q0", "q1")                                                                     \
                "ble 5f\n"                                                                                     \
                PI_RESCALE_FOUR(rounding, "q2", "2") PI_RESCALE_FOUR(rounding, "q3", "3")                      \
                PI_STORE_EIGHT("q2", "q3")                                                                     \
                "add r0, lr\n add r4, r4, #16\n"                                                               \
                "bgt 1b\n"                                                                                     \
                "5: vpop {d8-d13}\n"                                                                           \
                "pop {r4-r11, pc}");                                                                           \
    }
PI_FILTER_LANES_OF(pi_filter_lanes_rectified, PI_RECTIFIED_LANES)
PI_FILTER_LANES_OF(pi_filter_lanes_signed, PI_SIGNED_LANES)

PI_FUNCTION void pi_depthwise_lanes(const void *parameters, const pi_job *job) {
    const pi_depthwise_lanes_layer *layer = (const pi_depthwise_lanes_layer *)parameters;
    const pi_axis *down = &layer->window.down;
    const pi_axis *across = &layer->window.across;
    const int32_t line_step = down->dilation * down->pitch;
    const int32_t window_step = across->stride * across->pitch;
    const bool upright = across->size == 1; /* then a window's lines are taken as the taps of one line */
    int8_t *out = job->out;
    pi_overlap part;
    part.weights = layer->weights;
    part.channels = layer->window.channels;
    part.block_bytes = layer->block_bytes;
    part.input_zero = layer->input_zero;
    part.zero = layer->zero;
    part.tap_step = upright ? line_step : across->dilation * across->pitch;
    PI_LOOP for (int32_t row = job->row; row < job->row + job->rows; row++) {
        const pi_taps lines = pi_taps_of(down, row);
        part.lines = upright ? 1 : lines.count;
        PI_LOOP for (int32_t column = 0; column < across->count;) {
            const pi_taps taps = pi_taps_of(across, column);
            const int32_t end = pi_inside(across, column) ? across->end_inside : column + 1;
            int32_t corner = job->in[0] + lines.offset + taps.offset;
            part.taps = upright ? lines.count : taps.count;
            if (lines.count <= 0 || taps.count <= 0) part.taps = corner = 0;
            part.skipped = PI_LANES_CONSTANT_BYTES + 16 * (lines.first * across->size + taps.first);
            part.line_gap = line_step - part.taps * part.tap_step;
            part.weights_gap = 16 * (across->size - part.taps);
            PI_LOOP for (; column < end; column++, corner += window_step, out += part.channels) {
                layer->filter(&part, job->memory + corner, out);
            }
        }
    }
}
#endif

#endif
