/* pi_conv.h on the DSP path, for merged weights that suit pi_quick. A pair of rows is pooled, rescaled and
 * stored while its eight sums are still in registers, and patches are widened straight from the input.
 * If the input's channels are a multiple of four, no patch is copied, even at a padded edge. */
#ifndef PI_FUSED_H
#define PI_FUSED_H

#include "pi_matmul.h"
#include "pi_patch.h"
#include "pi_rescale.h"

#if PI_DSP
typedef struct pi_fused_layer pi_fused_layer;

/* Each pair's weights are followed by four words for each of its rows: twice the bias; the multiplier;
 * `bits` in byte 0, with the distance to the next pair's output in byte 1; and the offset. After the
 * last pair that distance is 0. With odd channels the first pair's second row is a dummy, which the next
 * pair overwrites. */
struct pi_fused_layer {
    const int32_t *weights;
    int32_t tile_bytes, skipped, pitch; /* `skipped` rounds of the unrolled loop; the assembly reads these four */
    int32_t pool_bits, spare_bytes;
    void (*ready)(const pi_fused_layer *layer, const pi_job *job, pi_cursor *at, int32_t *tile);
    void (*product)(const pi_fused_layer *layer, const int32_t *tile, int8_t *out);
    pi_sweep sweep;
};

/* The next row's constants, where PI_OUTPUT takes them. */
#define PI_ROW_CONSTANTS "ldm r12!, {r8-r11}\n"

#define PI_LARGER(a, b) "cmp " a ", " b "\n it lt\n movlt " a ", " b "\n"
#define PI_STORE(a, b, to) "strb " a ", [" to "]\n strb " b ", [" to ", #1]\n"

/* For each size of pool: its maxima, the outputs of one row from that row's four sums, and its stores from r8 on,
 * r9 apart. No address is used straight after it is computed, which would cost a cycle. */
#define PI_POOL_1 ""
#define PI_POOL_1_ROW(rounding, doubling, p0, p1, p2, p3)                 \
    PI_OUTPUT(rounding, p0, doubling) PI_OUTPUT(rounding, p1, doubling)   \
    PI_OUTPUT(rounding, p2, doubling) PI_OUTPUT(rounding, p3, doubling)
#define PI_POOL_1_STORES                                                  \
    "add r10, r8, r9\n add r11, r10, r9\n add r9, r11, r9\n"              \
    PI_STORE("r0", "r1", "r8") PI_STORE("r2", "r3", "r10") PI_STORE("r4", "r5", "r11") PI_STORE("r6", "r7", "r9")
#define PI_POOL_2 PI_LARGER("r0", "r2") PI_LARGER("r1", "r3") PI_LARGER("r4", "r6") PI_LARGER("r5", "r7")
#define PI_POOL_2_ROW(rounding, doubling, p0, p1, p2, p3) \
    PI_OUTPUT(rounding, p0, doubling) PI_OUTPUT(rounding, p2, doubling)
#define PI_POOL_2_STORES "add r9, r8\n" PI_STORE("r0", "r1", "r8") PI_STORE("r4", "r5", "r9")
#define PI_POOL_4 PI_POOL_2 PI_LARGER("r0", "r4") PI_LARGER("r1", "r5")
#define PI_POOL_4_ROW(rounding, doubling, p0, p1, p2, p3) PI_OUTPUT(rounding, p0, doubling)
#define PI_POOL_4_STORES PI_STORE("r0", "r1", "r8")

#define PI_FUSED_PRODUCT(name, rounding, pool)                                                                 \
    PI_ASSEMBLY void name(PI_IN_REGISTER const pi_fused_layer *layer, PI_IN_REGISTER const int32_t *tile,      \
                          PI_IN_REGISTER int8_t *out) {                                                        \
        __asm__("push {r4-r11, lr}\n"                                                                          \
                "ldm r0, {r4-r7}\n"                                                                            \
                "mov r12, r4\n"                                                                                \
                "add r9, r1, r5\n"                                                                             \
                "movs r4, #44 + " PI_MERGED_BYTES "\n"                                                         \
                "adr.w r8, 2f\n"                                                                               \
                "mla r8, r6, r4, r8\n"                                                                         \
                "add r8, r8, #1\n"                                                                             \
                "push {r1, r2, r7-r9}\n" /* tile, out, pitch, entry, end of tile */                            \
                PI_TILE_SUMS(PI_MERGED)                                                                        \
                "subs r1, r1, r0\n subs r3, r3, r2\n subs r5, r5, r4\n subs r7, r7, r6\n" pool                 \
                PI_ROW_CONSTANTS pool##_ROW(rounding, "lsl #1", "r0", "r2", "r4", "r6")                        \
                PI_ROW_CONSTANTS pool##_ROW(rounding, "asr #7", "r1", "r3", "r5", "r7")                        \
                "ldrd r8, r9, [sp, #4]\n"                                                                      \
                "ands r10, r10, #0xFF00\n"                                                                     \
                "add lr, r8, r10, lsr #8\n"                                                                    \
                "str lr, [sp, #4]\n"                                                                           \
                pool##_STORES                                                                                  \
                "bne 1b\n"                                                                                     \
                "add sp, #20\n"                                                                                \
                "pop {r4-r11, pc}");                                                                           \
    }
PI_FUSED_PRODUCT(pi_fused_rectified_1, PI_RECTIFIED, PI_POOL_1)
PI_FUSED_PRODUCT(pi_fused_rectified_2, PI_RECTIFIED, PI_POOL_2)
PI_FUSED_PRODUCT(pi_fused_rectified_4, PI_RECTIFIED, PI_POOL_4)
PI_FUSED_PRODUCT(pi_fused_signed_1, PI_SIGNED, PI_POOL_1)
PI_FUSED_PRODUCT(pi_fused_signed_2, PI_SIGNED, PI_POOL_2)
PI_FUSED_PRODUCT(pi_fused_signed_4, PI_SIGNED, PI_POOL_4)

/* As pi_widen_tile, for patches in `runs` runs of `run` bytes, a multiple of four. `sources` has four pointers
 * for each run. */
PI_ASSEMBLY void pi_widen_runs(PI_IN_REGISTER const int8_t **sources, PI_IN_REGISTER int32_t *to,
                               PI_IN_REGISTER int32_t run, PI_IN_REGISTER int32_t runs) {
    __asm__("push {r4-r11, lr}\n"
            "mov r12, r1\n"
            "add r3, r0, r3, lsl #4\n"
            "push {r0, r2, r3}\n" /* sources, run, end of sources */
            "2: ldm r0!, {r8-r11}\n"
            "str r0, [sp]\n"
            "mov lr, r2\n" PI_WIDEN
            "ldm sp, {r0, r2, r3}\n"
            "cmp r0, r3\n"
            "bne 2b\n"
            "pop {r1-r11, pc}");
}

/* Readies a tile from patches that lie in place, or are copied after it. */
PI_FUNCTION void pi_ready_patches(const pi_fused_layer *layer, const pi_job *job, pi_cursor *at, int32_t *tile) {
    const int8_t *patches[PI_TILE];
    pi_next_patches(&layer->sweep, job, at, (int8_t *)tile + layer->tile_bytes, patches);
    pi_widen_tile(patches, tile, layer->tile_bytes >> 3);
}

/* Points `sources` at the taps of a tile's windows, tap by tap: into the input, or at `padding`. */
PI_FUNCTION void pi_find_taps(const pi_sweep *sweep, const pi_job *job, const int32_t *rows, const int32_t *columns,
                              const int8_t *padding, const int8_t **sources) {
    const pi_axis *down = &sweep->window.down;
    const pi_axis *across = &sweep->window.across;
    const int32_t step = across->dilation * across->pitch;
    const int32_t reach = across->size * step;
    const uint32_t pitch = (uint32_t)down->pitch;
    const uint32_t height = (uint32_t)down->length * pitch;
    const uintptr_t input = (uintptr_t)job->memory + (uintptr_t)job->in[0];
    PI_LOOP for (int32_t n = 0; n < PI_TILE; n++) {
        const int32_t first = (columns[n] * across->stride - across->before) * across->pitch;
        const int32_t end = first + reach;
        uint32_t line = (uint32_t)(rows[n] * down->stride - down->before) * pitch;
        const int8_t **source = sources + n;
        int32_t lines = down->size;
        PI_LOOP do { /* places ahead of the input wrap round, and so are past its end too */
            const uint32_t width = line < height ? pitch : 0;
            const uintptr_t start = input + line;
            int32_t place = first;
            PI_LOOP do {
                *source = (uint32_t)place < width ? (const int8_t *)(start + (uintptr_t)place) : padding;
                source += PI_TILE;
                PI_OPAQUE(source);
            } while ((place += step) != end);
            line += (uint32_t)down->dilation * pitch;
        } while (--lines);
    }
}

/* Readies a tile with no copies, where the channels are a multiple of four. After the tile come one tap of
 * padding and the pointers. */
PI_FUNCTION void pi_ready_runs(const pi_fused_layer *layer, const pi_job *job, pi_cursor *at, int32_t *tile) {
    const pi_sweep *sweep = &layer->sweep;
    const int32_t channels = sweep->window.channels;
    int8_t *padding = (int8_t *)tile + layer->tile_bytes;
    const int8_t **sources = (const int8_t **)(void *)(padding + channels);
    const int8_t **source = sources;
    const int32_t *start = sweep->starts;
    const int32_t *end = start + sweep->runs;
    int32_t corner;
    int32_t second = sweep->second;
    int32_t third = sweep->third;
    int32_t fourth = second + third;
    if (at->even || pi_find_even(sweep, job, at)) {
        corner = at->corner;
        at->even--;
        at->corner += sweep->tile_step;
    } else {
        int32_t rows[PI_TILE], columns[PI_TILE];
        bool inside = true;
        pi_in_pool place = {0, 0};
        PI_LOOP for (int32_t n = 0; n < PI_TILE; n++) { /* the last position repeats to fill the tile */
            rows[n] = at->row + place.down;
            columns[n] = at->column + place.across;
            inside = inside && pi_inside(&sweep->window.down, rows[n]) && pi_inside(&sweep->window.across, columns[n]);
            if (n + 1 < at->left) pi_next_position(sweep, at, &place);
        }
        if (!inside) {
            pi_fill_spilling(padding, sweep->fill, channels);
            pi_find_taps(sweep, job, rows, columns, padding, sources);
            pi_widen_runs(sources, tile, channels, sweep->window.down.size * sweep->window.across.size);
            return;
        }
        corner = pi_corner(sweep, job, rows[0], columns[0]);
        second = pi_corner(sweep, job, rows[1], columns[1]) - corner;
        third = pi_corner(sweep, job, rows[2], columns[2]) - corner;
        fourth = pi_corner(sweep, job, rows[3], columns[3]) - corner;
    }
    const int8_t *first = job->memory + corner;
    PI_LOOP do {
        const int8_t *run = first + *start;
        source[0] = run;
        source[1] = run + second;
        source[2] = run + third;
        source[3] = run + fourth;
        source += PI_TILE;
    } while (++start != end);
    pi_widen_runs(sources, tile, sweep->run, sweep->runs);
}

/* The first position of a tile alone, in half the work. */
PI_FUNCTION void pi_fused_lone(const pi_fused_layer *layer, const int32_t *tile, int8_t *out) {
    const int32_t *weights = layer->weights;
    const int32_t *end = tile + (layer->tile_bytes >> 2);
    int32_t distance;
    PI_LOOP do {
        int32_t first = 0, merged = 0;
        const int32_t *values = tile;
        PI_LOOP do {
            int32_t even = weights[0];
            int32_t odd = weights[1];
            __asm__("smlad %1, %2, %4, %1\n smlad %1, %3, %5, %1\n sxtb16 %2, %2\n sxtb16 %3, %3\n"
                    "smlad %0, %2, %4, %0\n smlad %0, %3, %5, %0"
                    : "+&r"(first), "+&r"(merged), "+&r"(even), "+&r"(odd)
                    : "r"(values[0]), "r"(values[PI_TILE])
                    : "cc");
            weights += 2;
            values += 2 * PI_TILE;
            PI_OPAQUE(weights);
            PI_OPAQUE(values);
        } while (values != end);
        const int32_t second = (int32_t)((uint32_t)merged - (uint32_t)first) >> 7;
        first = pi_wrapping_add(pi_wrapping_add(first, first), weights[0]);
        out[0] = pi_quick(first, weights[1], weights[2] & 0xFF, weights[3], false);
        out[1] = pi_quick(pi_wrapping_add(second, weights[4]), weights[5], weights[6] & 0xFF, weights[7], false);
        distance = weights[6] >> 8;
        out += distance;
        weights += 8;
    } while (distance);
}

/* Scratch holds room for the outputs of a last tile that is not full, then the tile, then what readies it. */
PI_FUNCTION void pi_fused(const void *parameters, const pi_job *job) {
    const pi_fused_layer *layer = (const pi_fused_layer *)parameters;
    int8_t *out = job->out;
    int8_t *spare = (int8_t *)job->scratch;
    int32_t *tile = job->scratch + (layer->spare_bytes >> 2);
    const int32_t tile_outputs = (PI_TILE >> layer->pool_bits) * layer->pitch;
    pi_cursor at = pi_first_position(&layer->sweep, job);
    PI_LOOP for (; at.left >= PI_TILE; at.left -= PI_TILE, out += tile_outputs) {
        layer->ready(layer, job, &at, tile);
        layer->product(layer, tile, out);
    }
    if (!at.left) return;
    layer->ready(layer, job, &at, tile);
    if (at.left == 1) {
        pi_fused_lone(layer, tile, out);
        return;
    }
    layer->product(layer, tile, spare);
    pi_copy(out, spare, (at.left >> layer->pool_bits) * layer->pitch);
}
#endif

#endif
