/* A 3 by 3 depthwise convolution on the DSP path. One channel's weights stay in registers while its window slides
 * along a line. Each column is read once, straight from the input, and added to the sums of all windows that hold it.
 *
 * A layer takes it if its stride along the line is 1 or 2, it has no multiplier or dilation, it suits pi_quick, and
 * the compiler predicts a tenth fewer instructions. */
#ifndef PI_SLIDING_H
#define PI_SLIDING_H

#include "pi_rescale.h"

#if PI_DSP
/* One line of outputs, for the channels from `in` up to `end`. `count` windows end in a column of the input. With
 * `lead` the first begins in the padding, and with `trail` one more ends there. `fill` is the padding in both halves.
 * `pitch` is from one line of the input to the next, and `distance` from the pointer into the input to the output. */
typedef struct {
    const int32_t *weights;
    const int8_t *in, *end;
    int32_t count, lead, fill, pitch, distance, trail;
} pi_line;

/* At most one value of padding lies at either end. */
typedef struct {
    int32_t length, before, stride, in_pitch, out_pitch;
} pi_sliding_axis;

/* Each channel has nine words, and its weights are doubled int16. Three words hold the first two lines of a column
 * each. Two hold the third line, and then the bytes between columns, which are also those between outputs. The rest
 * are as PI_OUTPUT takes them: the bits, twice the bias, the multiplier and the offset. */
typedef struct {
    const int32_t *weights;
    pi_sliding_axis along, beside;
    int32_t along_rows, columns; /* whether lines run down the rows of a job */
    int32_t channels, fill;
    void (*inner)(const pi_line *line), (*outer)(const pi_line *line); /* the second where a line is padding */
} pi_sliding_layer;

#define PI_IF(condition, code) ".if " condition "\n" code ".endif\n"

/* r0-r4 are the weights, r5 the bits with the rounds above them, r6 the input, r7 the pitch and r8 the distance or
 * the output. A column's first two values are in r12, and its third in lr. r11 is the sum of a window that has one
 * column, r10 of one that has two, and r9 of a whole one. With two lines, r3 is the bias. */
#define PI_ADVANCE(pointer) "add " pointer ", " pointer ", r4, lsr #16\n"
#define PI_COLUMN(lines)                                                                        \
    "ldrsb r12, [r6]\n ldrsb r9, [r6, r7]\n" PI_IF(lines " == 3", "ldrsb lr, [r6, r7, lsl #1]\n") \
    PI_ADVANCE("r6") "pkhbt r12, r12, r9, lsl #16\n"
#define PI_PADDING "ldr r12, [sp, #32]\n mov lr, r12\n"
#define PI_AS_FIRST(lines)                                                                             \
    PI_IF(lines " == 3", "ldr r11, [sp]\n smlad r11, r12, r0, r11\n smlabb r11, lr, r3, r11\n")        \
    PI_IF(lines " == 2", "smlad r11, r12, r0, r3\n")
#define PI_AS_SECOND(lines) "smlad r10, r12, r1, r11\n" PI_IF(lines " == 3", "smlabt r10, lr, r3, r10\n")
#define PI_AS_THIRD(lines) "smlad r9, r12, r2, r10\n" PI_IF(lines " == 3", "smlabb r9, lr, r4, r9\n")
#define PI_WRITE(stride, is_signed)                                                  \
    "ldrd r12, lr, [sp, #4]\n" PI_IF(is_signed, "add lr, lr, r9, asr #31\n")         \
    "smmlar r9, r9, r12, lr\n asr r9, r9, r5\n ssat r9, #8, r9, asr #1\n"            \
    PI_IF(stride " == 1", "strb r9, [r6, r8]\n") PI_IF(stride " == 2", "strb r9, [r8]\n" PI_ADVANCE("r8"))

/* Where a line is padding, its products join the bias. If it is the first line, the pitch is negative, the input
 * is read from the third line backwards, and that line's weights take the place of the first's. */
#define PI_WITHOUT_A_LINE                                                                \
    "ldr lr, [sp, #32]\n"                                                                \
    "cmp r7, #0\n"                                                                       \
    "blt 6f\n"                                                                           \
    "smlad r3, r3, lr, r9\n smlabb r3, r4, lr, r3\n"                                     \
    "b 7f\n"                                                                             \
    "6: smlabb r9, r0, lr, r9\n smlabb r9, r1, lr, r9\n"                                 \
    "pkhbt r0, r3, r0\n pkhtb r1, r1, r3, asr #16\n"                                     \
    "smlabb r3, r2, lr, r9\n pkhbt r2, r4, r2\n"                                         \
    "7:\n"

/* The loop makes 4 / `stride` outputs a round, and is entered where that leaves none over. */
#define PI_SLIDE(name, stride, lines, is_signed)                                                       \
    PI_ASSEMBLY void name(PI_IN_REGISTER const pi_line *line) {                                        \
        __asm__("push {r4-r11, lr}\n"                                                                  \
                "ldm r0, {r1-r9}\n"                                                                    \
                "adr.w r10, 4f\n"                                                                      \
                "cbz r4, 5f\n"                                                                         \
                "adr.w r10, 2f\n adr.w r11, 3f\n sub r11, r11, r10\n"                                  \
                "negs r0, r4\n and r0, r0, #4 / " stride " - 1\n mul r0, r0, r11\n"                    \
                "add r10, r10, r0, lsr #3 - " stride "\n"                                              \
                "subs r4, #1\n lsrs r4, r4, #3 - " stride "\n lsls r4, r4, #8\n"                       \
                "5: add r10, r10, #1\n"                                                                \
                "push {r1-r6, r8-r10}\n" /* at 12: weights, in, end, rounds, lead, fill, distance, trail, entry */ \
                "sub sp, #12\n"          /* bias, multiplier, offset */                                \
                "1: ldrd r12, r6, [sp, #12]\n"                                                         \
                "ldm r12!, {r0-r5, r9-r11}\n"                                                          \
                "add lr, r6, #1\n"                                                                     \
                "stm sp, {r9-r12, lr}\n"                                                               \
                PI_IF(lines " == 2", PI_WITHOUT_A_LINE)                                                \
                PI_IF(stride " == 2", "ldr r8, [sp, #36]\n add r8, r6\n")                              \
                "ldrd r10, r11, [sp, #24]\n"                                                           \
                "add r5, r10\n"                                                                        \
                PI_PADDING                                                                             \
                "cmp r11, #0\n"                                                                        \
                "bne 8f\n" PI_COLUMN(lines)                                                            \
                "8:\n" PI_AS_FIRST(lines)                                                              \
                PI_IF(stride " == 1", PI_COLUMN(lines) PI_AS_SECOND(lines) PI_AS_FIRST(lines))         \
                "ldr.w pc, [sp, #44]\n"                                                                \
                ".p2align 2\n"                                                                         \
                "2: .rept 4 / " stride "\n"                                                            \
                PI_IF(stride " == 2", PI_COLUMN(lines) PI_AS_SECOND(lines))                            \
                PI_COLUMN(lines) PI_AS_THIRD(lines)                                                    \
                PI_IF(stride " == 1", PI_AS_SECOND(lines))                                             \
                PI_AS_FIRST(lines) PI_WRITE(stride, is_signed)                                         \
                ".endr\n"                                                                              \
                "3: subs r5, r5, #256\n"                                                               \
                "bpl 2b\n"                                                                             \
                "4: ldr r0, [sp, #40]\n"                                                               \
                "cbz r0, 9f\n"                                                                         \
                PI_IF(stride " == 2", PI_COLUMN(lines) PI_AS_SECOND(lines))                            \
                PI_IF(stride " == 1", PI_ADVANCE("r6"))                                                \
                PI_PADDING PI_AS_THIRD(lines) PI_WRITE(stride, is_signed)                              \
                "9: ldrd r0, r1, [sp, #16]\n"                                                          \
                "cmp r0, r1\n"                                                                         \
                "bne 1b\n"                                                                             \
                "add sp, #48\n"                                                                        \
                "pop {r4-r11, pc}");                                                                   \
    }
PI_SLIDE(pi_slide_rectified_1_inner, "1", "3", "0")
PI_SLIDE(pi_slide_rectified_1_outer, "1", "2", "0")
PI_SLIDE(pi_slide_rectified_2_inner, "2", "3", "0")
PI_SLIDE(pi_slide_rectified_2_outer, "2", "2", "0")
PI_SLIDE(pi_slide_signed_1_inner, "1", "3", "1")
PI_SLIDE(pi_slide_signed_1_outer, "1", "2", "1")
PI_SLIDE(pi_slide_signed_2_inner, "2", "3", "1")
PI_SLIDE(pi_slide_signed_2_outer, "2", "2", "1")

PI_FUNCTION void pi_sliding(const void *parameters, const pi_job *job) {
    const pi_sliding_layer *layer = (const pi_sliding_layer *)parameters;
    const pi_sliding_axis *along = &layer->along;
    const pi_sliding_axis *beside = &layer->beside;
    const int32_t first = layer->along_rows ? job->row : 0;
    const int32_t count = layer->along_rows ? job->rows : layer->columns;
    const int32_t start = first * along->stride - along->before;
    pi_line line;
    line.weights = layer->weights;
    line.fill = layer->fill;
    line.lead = start < 0;
    line.trail = start + (count - 1) * along->stride + 2 >= along->length;
    line.count = count - line.trail;
    const int32_t origin = job->in[0] + (start + line.lead) * along->in_pitch;
    /* At a stride of 1 an output is stored by way of the input's pointer, which by then has passed its window. */
    const int32_t passed = along->stride == 1 ? (3 - line.lead) * along->in_pitch : 0;
    int32_t top = (job->row - first) * beside->stride - beside->before;
    int32_t lines = job->rows + layer->columns - count;
    /* `top` is a window's first line. If that is padding, the other two are read from the lower one upwards. */
    PI_LOOP for (int32_t place = 0; lines; lines--, top += beside->stride, place += beside->out_pitch) {
        line.in = job->memory + (origin + (top < 0 ? 1 : top) * beside->in_pitch);
        line.end = line.in + layer->channels;
        line.pitch = top < 0 ? -beside->in_pitch : beside->in_pitch;
        line.distance = (int32_t)(job->out + place - line.in) - passed;
        if (top < 0 || top + 2 >= beside->length) {
            layer->outer(&line);
        } else {
            layer->inner(&line);
        }
    }
}
#endif

#endif
