/* A depthwise convolution. With a depth multiplier it makes that many passes over the input's channels. */
#ifndef PI_DEPTHWISE_H
#define PI_DEPTHWISE_H

#include "pi_requantize.h"
#include "pi_patch.h"

/* Weights are (pass, eight channels, tap, channel).
 *
 * On the DSP path weights are int16, for each pass and four channels: if the taps are odd, the first tap
 * of channels 0, 2, 1 and 3; then for each two taps, both taps of channel 0, of 1, of 2 and of 3. */
typedef struct {
    pi_sweep sweep;
    const void *weights;
    int32_t taps, spacing; /* of a patch, and the bytes between them */
    pi_scaling scaling;
} pi_depthwise_layer;

/* `count` channels, whose taps are `step` bytes apart in a patch. pi_filter gives their sums. */
typedef struct {
    const int8_t *weights;
    int32_t taps, step, count;
} pi_filters;

#if PI_DSP
#define PI_FILTER_LANES 4
#define PI_WEIGHT_BYTES 2

/* r0-r3 are the sums of four channels, r12 points at their weights, and lr runs through the patch to r10.
 * Two taps, or eight products, take 17 instructions. */
PI_ASSEMBLY void pi_filter(PI_IN_REGISTER const pi_filters *filters, PI_IN_REGISTER const int8_t *patch,
                           PI_IN_REGISTER int32_t *sums) {
    __asm__("push {r4-r11, lr}\n"
            "ldm r0, {r4-r7}\n"
            "mov r12, r4\n"
            "mov r11, r6\n"
            "mul r6, r5, r6\n"
            "add r10, r1, r6\n"
            "add r7, r2, r7, lsl #2\n"
            "mov r9, r2\n"
            "push {r5-r7}\n" /* taps, bytes in the patch, end of sums */
            "1: ldrd r5, r6, [sp]\n"
            "sub lr, r10, r6\n"
            "lsls r0, r5, #31\n"
            "bne 4f\n"
            "movs r1, #0\n"
            "movs r2, #0\n"
            "movs r3, #0\n"
            "2: ldr r6, [lr]\n"
            "ldr r8, [lr, r11]\n"
            "ldrd r4, r5, [r12], #8\n"
            "pkhbt r7, r6, r8, lsl #16\n"
            "pkhtb r8, r8, r6, asr #16\n"
            "sxtb16 r6, r7\n"
            "sxtb16 r7, r7, ror #8\n"
            "smlad r0, r6, r4, r0\n"
            "smlad r1, r7, r5, r1\n"
            "ldrd r4, r5, [r12], #8\n"
            "sxtb16 r6, r8\n"
            "sxtb16 r7, r8, ror #8\n"
            "smlad r2, r6, r4, r2\n"
            "smlad r3, r7, r5, r3\n"
            "add lr, lr, r11, lsl #1\n"
            "cmp lr, r10\n"
            "bne 2b\n"
            "3: stm r9!, {r0-r3}\n"
            "ldr r4, [sp, #8]\n"
            "add r10, r10, #4\n"
            "cmp r9, r4\n"
            "blo 1b\n"
            "pop {r1-r11, pc}\n"
            "4: ldr r8, [lr]\n" /* an odd tap starts the sums */
            "ldrd r4, r5, [r12], #8\n"
            "add lr, lr, r11\n"
            "sxtb16 r7, r8\n"
            "sxtb16 r8, r8, ror #8\n"
            "smulbb r0, r7, r4\n"
            "smultt r2, r7, r4\n"
            "smulbb r1, r8, r5\n"
            "smultt r3, r8, r5\n"
            "cmp lr, r10\n"
            "bne 2b\n"
            "b 3b");
}
#else
#define PI_FILTER_LANES 8
#define PI_WEIGHT_BYTES 1

#if PI_HELIUM
/* q0 and q1 are the sums of the even and the odd ones of eight channels. A tap takes 8 instructions. */
PI_ASSEMBLY void pi_filter(PI_IN_REGISTER const pi_filters *filters, PI_IN_REGISTER const int8_t *patch,
                           PI_IN_REGISTER int32_t *sums) {
    __asm__("push {r4-r6, lr}\n"
            "vpush {d8-d9}\n"
            "ldm r0, {r3-r6}\n"
            "subs r4, #1\n"
            ".p2align 2\n"
            "1: vldrb.s16 q2, [r1], #8\n"
            "sub r0, r1, #8\n"
            "vldrb.s16 q3, [r3], #8\n"
            "vmullb.s16 q0, q2, q3\n"
            "vmullt.s16 q1, q2, q3\n"
            "wls lr, r4, 3f\n"
            "2: vldrb.s16 q3, [r3], #8\n"
            "add.w r0, r0, r5\n"
            "vldrb.s16 q2, [r0]\n"
            "vmullb.s16 q4, q2, q3\n"
            "vadd.i32 q0, q0, q4\n"
            "vmullt.s16 q4, q2, q3\n"
            "vadd.i32 q1, q1, q4\n"
            "le lr, 2b\n"
            "3: vst20.32 {q0, q1}, [r2]\n"
            "vst21.32 {q0, q1}, [r2]!\n"
            "subs r6, #8\n"
            "bgt 1b\n"
            "vpop {d8-d9}\n"
            "pop {r4-r6, pc}");
}
#else
PI_FUNCTION void pi_filter(const pi_filters *filters, const int8_t *patch, int32_t *sums) {
    const int8_t *weights = filters->weights;
    for (int32_t first = 0; first < filters->count; first += PI_FILTER_LANES) {
        uint32_t totals[PI_FILTER_LANES] = {0}; /* unsigned, so that they wrap */
        PI_LOOP for (int32_t tap = 0; tap < filters->taps; tap++, weights += PI_FILTER_LANES) {
            const int8_t *inputs = patch + (tap * filters->step + first);
            for (int c = 0; c < PI_FILTER_LANES; c++) {
                totals[c] += (uint32_t)(weights[c] * inputs[c]);
            }
        }
        for (int c = 0; c < PI_FILTER_LANES; c++) {
            sums[first + c] = (int32_t)totals[c];
        }
    }
}
#endif
#endif

/* Scratch holds the sums, then the copies of patches. */
PI_FUNCTION void pi_depthwise(const void *parameters, const pi_job *job) {
    const pi_depthwise_layer *layer = (const pi_depthwise_layer *)parameters;
    const pi_scaling *scaling = &layer->scaling;
    const int32_t channels = layer->sweep.window.channels;
    const int32_t passes = scaling->step;
    int32_t *sums = job->scratch;
    int8_t *out = job->out;
    pi_cursor at = pi_first_position(&layer->sweep, job);
    pi_block block = {sums, out, 0, 0, pi_last_output(scaling, PI_TILE)};
    pi_filters filters = {0, layer->taps, layer->spacing, 0};
    PI_LOOP do {
        const int8_t *patches[PI_TILE];
        pi_next_patches(&layer->sweep, job, &at, (int8_t *)(sums + PI_TILE * PI_BLOCK), patches);
        if (at.left < PI_TILE) block.last = pi_last_output(scaling, at.left);
        filters.weights = (const int8_t *)layer->weights;
        block.first = 0;
        int32_t pass = 0, c = 0;
        PI_LOOP do {
            filters.count = block.count = pi_min(channels - c, PI_BLOCK);
            pi_filter(&filters, patches[0] + c, sums);
            if (at.left > 1) pi_filter(&filters, patches[1] + c, sums + PI_BLOCK);
            if (at.left > 2) pi_filter(&filters, patches[2] + c, sums + 2 * PI_BLOCK);
            if (at.left > 3) pi_filter(&filters, patches[3] + c, sums + 3 * PI_BLOCK);
            block.out = out + (c * passes + pass);
            scaling->requantize(scaling, &block);
            if ((c += PI_BLOCK) >= channels) {
                if (++pass == passes) break;
                c = 0;
            }
            filters.weights += pi_round_up(block.count, PI_FILTER_LANES) * filters.taps * PI_WEIGHT_BYTES;
            block.first += block.count;
        } while (true);
        out += block.last + scaling->pitch;
    } while ((at.left -= PI_TILE) > 0);
}

#endif
