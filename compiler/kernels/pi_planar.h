/* A depthwise convolution of stride 1 on the DSP path, one channel at a time, at four products an instruction.
 *
 * A channel's values are gathered into a plane, two to a word: x0 + x1 * 2 ** 21. Two taps are w1 + w0 * 2 ** 21.
 * SMLAL then adds x0 w1, x0 w0 + x1 w1 and x1 w0 to three fields of a 64-bit sum. The middle field is an even
 * output; the top one and the next sum's bottom one add up to an odd output. A field holds 64 products of
 * weights above -128, so a larger filter is applied in parts.
 *
 * The plane's lines, with their padding, follow each other, and the filter runs along them all as along one.
 *
 * It also serves a convolution of one input channel. A layer takes it if it suits pi_quick, and if the compiler
 * predicts a tenth fewer instructions. */
#ifndef PI_PLANAR_H
#define PI_PLANAR_H

#include "pi_rescale.h"

#if PI_DSP
#define PI_FIELD (1 << 21)

/* A window reaches over `span` inputs, from `before` ahead. A plane serves up to `most` outputs. */
typedef struct {
    int32_t length, before, span, most, in_pitch, out_pitch;
} pi_planar_axis;

/* A round is four taps. The unrolled loop leaves out its first `skipped` rounds. All else is in bytes: `step`
 * is from line to line, and `rewind` from the end of six outputs' inputs to the start of the next six's. */
typedef struct {
    int32_t skipped, step, rewind;
} pi_rounds;

/* `lines` lines of `count` outputs, `step` bytes apart. The gaps lie between two lines. */
typedef struct {
    int32_t count, lines, step, sums_gap, out_gap;
} pi_outputs;

/* Each output channel has four constants as PI_OUTPUT takes them: twice the bias, the multiplier, the bits and
 * the offset. Then come `part_words` words of weights for each part, which starts at its word of the plane. */
typedef struct {
    const int32_t *weights, *part_starts;
    int32_t parts, part_words;
    pi_rounds rounds;
    pi_planar_axis along, beside;
    int32_t along_rows, columns; /* whether lines run down the rows of a job */
    int32_t channels, passes, fill, line_words, plane_words;
    void (*convolve)(const int32_t *weights, const int32_t *plane, int32_t *sums, const int32_t *end,
                     const pi_rounds *rounds);
    void (*finish)(const pi_outputs *outputs, const int32_t *constants, const int32_t *sums, int8_t *out);
} pi_planar_layer;

/* Three sums in r0-r5 take a round's weights from r12, and four words of the plane. */
#define PI_ROUND(x0, x1, x2, x3)                                                              \
    "ldrd r10, r11, [r12], #8\n"                                                              \
    "smlal r0, r1, r10, " x0 "\n smlal r2, r3, r10, " x1 "\n smlal r4, r5, r10, " x2 "\n"     \
    "smlal r0, r1, r11, " x1 "\n smlal r2, r3, r11, " x2 "\n smlal r4, r5, r11, " x3 "\n"

/* The odd output before a sum, from the high word of the sum before, and then the sum's even output. */
#define PI_TWO_OUTPUTS(odd, even, before, low, high)                       \
    "ubfx " even ", " low ", #0, #21\n add " odd ", " even ", " before ", asr #10\n" \
    "lsr " even ", " low ", #21\n bfi " even ", " high ", #11, #10\n"

/* Writes six sums at a time up to `end`; the first of all is no output. The two lower fields start at 2 ** 20,
 * so that neither borrows, and the bias takes that off again. lr runs through the plane. */
#define PI_CONVOLVE(name, start, round_bytes, all_rounds)                                                      \
    PI_ASSEMBLY void name(PI_IN_REGISTER const int32_t *weights, PI_IN_REGISTER const int32_t *plane,          \
                          PI_IN_REGISTER int32_t *sums, PI_IN_REGISTER const int32_t *end,                     \
                          PI_IN_REGISTER const pi_rounds *rounds) {                                            \
        __asm__("push {r4-r11, lr}\n"                                                                          \
                "ldr r4, [sp, #36]\n"                                                                          \
                "ldm r4, {r5-r7}\n"                                                                            \
                "mov lr, r1\n"                                                                                 \
                "movs r4, #" round_bytes "\n"                                                                  \
                "adr.w r1, 2f\n"                                                                               \
                "mla r5, r5, r4, r1\n"                                                                         \
                "adds r5, #1\n"                                                                                \
                "push {r3, r7}\n"         /* at 44: end, rewind */                                             \
                "push {r2, r3}\n"         /* at 36: sums, the last high word */                                \
                "push {r0, r5, r6}\n"     /* at 24: weights, entry, step */                                    \
                "mov r0, #0x100000\n"                                                                          \
                "mov r1, #0x200\n"                                                                             \
                "push {r0, r1}\n push {r0, r1}\n push {r0, r1}\n"                                              \
                ".p2align 2\n"                                                                                 \
                "1: ldm sp, {r0-r5, r12}\n" start                                                              \
                "ldr.w pc, [sp, #28]\n"                                                                        \
                "2:\n" all_rounds                                                                              \
                "ldr r6, [sp, #40]\n"                                                                          \
                PI_TWO_OUTPUTS("r6", "r7", "r6", "r0", "r1")                                                   \
                PI_TWO_OUTPUTS("r8", "r9", "r1", "r2", "r3")                                                   \
                PI_TWO_OUTPUTS("r10", "r11", "r3", "r4", "r5")                                                 \
                "ldr r0, [sp, #36]\n"                                                                          \
                "ldrd r1, r2, [sp, #44]\n"                                                                     \
                "stm r0!, {r6-r11}\n"                                                                          \
                "strd r0, r5, [sp, #36]\n"                                                                     \
                "add lr, r2\n"                                                                                 \
                "cmp r0, r1\n"                                                                                 \
                "blo 1b\n"                                                                                     \
                "add sp, #52\n"                                                                                \
                "pop {r4-r11, pc}");                                                                           \
    }

/* Up to 16 rounds along one line. Each keeps two words of the round before. */
PI_CONVOLVE(pi_convolve_line, "ldrd r6, r7, [lr]\n ldrd r8, r9, [lr], #8\n", "32",
            ".rept 8\n"
            "ldrd r8, r9, [lr], #8\n" PI_ROUND("r6", "r7", "r8", "r9")
            "ldrd r6, r7, [lr], #8\n" PI_ROUND("r8", "r9", "r6", "r7") ".endr\n")

/* One round on each of up to 8 lines. */
PI_CONVOLVE(pi_convolve_lines, "", "40",
            ".rept 8\n"
            "ldr.w r10, [sp, #32]\n ldm lr, {r6-r9}\n add.w lr, lr, r10\n" PI_ROUND("r6", "r7", "r8", "r9") ".endr\n")

#define PI_PUT(rounding, sum) PI_OUTPUT(rounding, sum, "lsl #1") "strb " sum ", [r3]\n add r3, r12\n"
#define PI_FINISH(name, rounding)                                                                              \
    PI_ASSEMBLY void name(PI_IN_REGISTER const pi_outputs *outputs, PI_IN_REGISTER const int32_t *constants,   \
                          PI_IN_REGISTER const int32_t *sums, PI_IN_REGISTER int8_t *out) {                    \
        __asm__("push {r3-r11, lr}\n"                                                                          \
                "ldm r1, {r8-r11}\n"                                                                           \
                "ldrd r6, r12, [r0, #4]\n"                                                                     \
                "1: str r6, [sp]\n"                                                                            \
                "ldr r1, [r0]\n"                                                                               \
                "subs r1, #4\n"                                                                                \
                "blt 3f\n"                                                                                     \
                "2: ldm r2!, {r4-r7}\n"                                                                        \
                PI_PUT(rounding, "r4") PI_PUT(rounding, "r5") PI_PUT(rounding, "r6") PI_PUT(rounding, "r7")    \
                "subs r1, #4\n"                                                                                \
                "bge 2b\n"                                                                                     \
                "3: adds r1, #4\n"                                                                             \
                "beq 5f\n"                                                                                     \
                "4: ldr r4, [r2], #4\n" PI_PUT(rounding, "r4")                                                 \
                "subs r1, #1\n"                                                                                \
                "bne 4b\n"                                                                                     \
                "5: ldrd r4, r5, [r0, #12]\n"                                                                  \
                "ldr r6, [sp]\n"                                                                               \
                "add r2, r4\n"                                                                                 \
                "add r3, r5\n"                                                                                 \
                "subs r6, #1\n"                                                                                \
                "bne 1b\n"                                                                                     \
                "pop {r3-r11, pc}");                                                                           \
    }
PI_FINISH(pi_finish_rectified, PI_RECTIFIED)
PI_FINISH(pi_finish_signed, PI_SIGNED)

/* The inputs that some outputs need along one axis: `count` of them from byte `offset`, at `place` in the plane. */
typedef struct {
    int32_t offset, place, count;
} pi_stretch;

PI_INLINE pi_stretch pi_stretch_of(const pi_planar_axis *axis, int32_t first, int32_t outputs) {
    const int32_t start = first - axis->before;
    const int32_t from = pi_max(start, 0);
    const pi_stretch stretch = {from * axis->in_pitch, from - start,
                                pi_min(start + outputs + axis->span - 1, axis->length) - from};
    return stretch;
}

/* Writes one channel's inputs into the plane, and leaves its padding as it is. */
PI_FUNCTION void pi_fill_plane(const pi_planar_layer *layer, const pi_stretch *along, int32_t lines,
                               const int8_t *from, int32_t *to) {
    const int32_t step = layer->along.in_pitch;
    const int32_t lead = along->place & 1;
    const int32_t after_lead = along->count - lead;
    PI_LOOP do {
        const int8_t *value = from;
        int32_t *word = to;
        if (lead) {
            *word++ = layer->fill + *value * PI_FIELD;
            value += step;
        }
        PI_LOOP for (const int32_t *end = word + (after_lead >> 2 << 1); word != end; word += 2) {
            const int8_t *later = value + 2 * step;
            PI_OPAQUE(later);
            const int32_t a = value[0];
            const int32_t b = value[step];
            const int32_t c = later[0];
            const int32_t d = later[step];
            word[0] = a + b * PI_FIELD;
            word[1] = c + d * PI_FIELD;
            value = later + 2 * step;
            PI_OPAQUE(value);
            PI_OPAQUE(word);
        }
        if (after_lead & 2) {
            *word++ = value[0] + value[step] * PI_FIELD;
            value += 2 * step;
        }
        if (after_lead & 1) *word = *value + layer->fill * PI_FIELD;
        from += layer->beside.in_pitch;
        to += layer->line_words;
    } while (--lines);
}

/* All channels of `lines` lines of `count` outputs. Scratch holds the plane, the sums, and those of a later part. */
PI_FUNCTION void pi_planar_block(const pi_planar_layer *layer, const pi_job *job, int32_t first, int32_t count,
                                 int32_t line, int32_t lines, int8_t *out) {
    const pi_stretch along = pi_stretch_of(&layer->along, first, count);
    const pi_stretch beside = pi_stretch_of(&layer->beside, line, lines);
    const int32_t pitch = 2 * layer->line_words;
    const int32_t total = (lines - 1) * pitch + count + 1;
    const int32_t step = layer->along.out_pitch;
    const pi_outputs outputs = {count, lines, step, 4 * (pitch - count), layer->beside.out_pitch - count * step};
    int32_t *plane = job->scratch;
    int32_t *sums = plane + layer->plane_words;
    int32_t *end = sums + total;
    const int32_t *weights = layer->weights;
    const int32_t padding = layer->fill * (PI_FIELD + 1);
    const int8_t *from = job->memory + (job->in[0] + along.offset + beside.offset);
    int32_t *to = plane + (beside.place * layer->line_words + (along.place >> 1));
    PI_LOOP for (int32_t *word = plane; word != sums; word += 2) {
        word[0] = word[1] = padding;
    }
    PI_LOOP for (const int8_t *last = from + layer->channels; from != last; from++) {
        if (along.count > 0 && beside.count > 0) pi_fill_plane(layer, &along, beside.count, from, to);
        PI_LOOP for (const int8_t *next = out + layer->passes; out != next; out++) {
            const int32_t *constants = weights;
            layer->convolve(weights + 4, plane, sums, end, &layer->rounds);
            weights += 4 + layer->part_words;
            PI_LOOP for (int32_t part = 1; part < layer->parts; part++, weights += layer->part_words) {
                layer->convolve(weights, plane + layer->part_starts[part], end, end + total, &layer->rounds);
                PI_LOOP for (int32_t *sum = sums + 1; sum != end; sum++) {
                    *sum += sum[total];
                }
            }
            layer->finish(&outputs, constants, sums + 1, out);
        }
    }
}

PI_FUNCTION void pi_planar(const void *parameters, const pi_job *job) {
    const pi_planar_layer *layer = (const pi_planar_layer *)parameters;
    const pi_planar_axis *along = &layer->along;
    const pi_planar_axis *beside = &layer->beside;
    const int32_t first = layer->along_rows ? job->row : 0;
    const int32_t line = job->row - first;
    const int32_t count = layer->along_rows ? job->rows : layer->columns;
    const int32_t lines = job->rows + layer->columns - count;
    PI_LOOP for (int32_t i = 0; i < lines; i += beside->most) {
        PI_LOOP for (int32_t j = 0; j < count; j += along->most) {
            pi_planar_block(layer, job, first + j, pi_min(count - j, along->most), line + i,
                            pi_min(lines - i, beside->most), job->out + (i * beside->out_pitch + j * along->out_pitch));
        }
    }
}
#endif

#endif
