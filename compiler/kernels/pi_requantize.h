/* From a weighted layer's int32 sums to its int8 outputs. Each layer names the one function that it needs.
 *
 * Max-pooling happens here, on the sums: rescaling never changes their order, so only the largest needs it. */
#ifndef PI_REQUANTIZE_H
#define PI_REQUANTIZE_H

#include "pi_rescale.h"

typedef struct pi_scaling pi_scaling;

/* `count` channels from `first` on, of sums[PI_TILE][PI_BLOCK]. The outputs of the last position that
 * exists are `last` bytes from `out`. */
typedef struct {
    const int32_t *sums;
    int8_t *out;
    int32_t first, count, last;
} pi_block;

/* Both tables may be read up to a whole four channels. */
struct pi_scaling {
    const int32_t *constants; /* the bias and the multiplier of each channel */
    const int8_t *bits;       /* the complement of its shift */
    int32_t zero, low, high;
    int32_t pool;        /* positions for each output: 1, 2 or 4 */
    int32_t step, pitch; /* bytes between the outputs of neighbouring channels, and of positions */
    void (*requantize)(const pi_scaling *scaling, const pi_block *block);
};

/* `last` for a tile, when this many positions are left. */
PI_INLINE int32_t pi_last_output(const pi_scaling *scaling, int32_t left) {
    return ((pi_min(left, PI_TILE) >> pi_pool_bits(scaling->pool)) - 1) * scaling->pitch;
}

#if PI_HELIUM
PI_INLINE int32x4_t pi_largest_sums(const int32_t *sums, int32_t pool) {
    int32x4_t sum = vldrwq_s32(sums);
    if (pool > 1) sum = vmaxq_s32(sum, vldrwq_s32(sums + PI_BLOCK));
    if (pool > 2) sum = vmaxq_s32(vmaxq_s32(sum, vldrwq_s32(sums + 2 * PI_BLOCK)), vldrwq_s32(sums + 3 * PI_BLOCK));
    return sum;
}

PI_INLINE void pi_store_channels(int8_t *out, int32x4_t values, int32_t step, mve_pred16_t live, bool spread) {
    if (spread) {
        vstrbq_scatter_offset_p_s32(out, vmulq_n_u32(vidupq_n_u32(0, 1), (uint32_t)step), values, live);
    } else {
        vstrbq_p_s32(out, values, live);
    }
}
#else
PI_INLINE int32_t pi_largest_sum(const int32_t *sums, int32_t pool) {
    int32_t sum = sums[0];
    if (pool > 1) sum = pi_max(sum, sums[PI_BLOCK]);
    if (pool > 2) sum = pi_max(sum, pi_max(sums[2 * PI_BLOCK], sums[3 * PI_BLOCK]));
    return sum;
}
#endif

/* Any scales and any clamp. */
PI_FUNCTION void pi_requantize_any(const pi_scaling *scaling, const pi_block *block) {
    const int32_t *constants = scaling->constants + 2 * block->first;
    const int32_t *sums = block->sums;
    const int8_t *bits = scaling->bits + block->first;
    const int32_t zero = scaling->zero;
    const int32_t low = scaling->low;
    const int32_t high = scaling->high;
    const int32_t pool = scaling->pool;
    const int32_t step = scaling->step;
    const int32_t count = block->count;
    PI_LOOP for (int32_t place = 0; place <= block->last; place += scaling->pitch, sums += pool * PI_BLOCK) {
        int8_t *out = block->out + place;
#if PI_HELIUM
        PI_LOOP for (int32_t c = 0; c < count; c += 4) {
            const int32x4x2_t pairs = vld2q_s32(constants + 2 * c);
            int32x4_t values = vaddq_s32(pi_largest_sums(sums + c, pool), pairs.val[0]);
            values = pi_rescale_lanes(values, pairs.val[1], vmvnq_s32(vldrbq_s32(bits + c)));
            values = pi_output_lanes(values, zero, low, high);
            pi_store_channels(out + c * step, values, step, vctp32q((uint32_t)(count - c)), true);
        }
#else
        PI_LOOP for (int32_t c = 0; c < count; c++) {
            const int32_t sum = pi_wrapping_add(pi_largest_sum(sums + c, pool), constants[2 * c]);
            out[c * step] = pi_to_output(pi_rescale(sum, constants[2 * c + 1], ~bits[c]), zero, low, high);
        }
#endif
    }
}

/* For a layer that suits pi_quick and clamps only to int8. Each channel's constants are loaded once for
 * all `outputs` positions. Positions that do not exist are written where the last one then overwrites them. */
PI_INLINE void pi_requantize_quickly(const pi_scaling *scaling, const pi_block *block, int32_t outputs, int32_t pool,
                                 bool rectified, bool spread) {
    const int32_t *sums = block->sums;
    const int32_t *constants = scaling->constants + 2 * block->first;
    const int8_t *shifts = scaling->bits + block->first;
    const int32_t zero = rectified ? -128 : scaling->zero;
    const int32_t step = spread ? scaling->step : 1;
    const int32_t pitch = scaling->pitch;
    const int32_t last = block->last;
    const int32_t places[PI_TILE] = {0, outputs == 2 ? last : pi_min(pitch, last), pi_min(2 * pitch, last), last};
    int8_t *out = block->out;
    int32_t count = block->count;
#if PI_HELIUM
#define PI_REQUANTIZE(i)                                                                                       \
    if (i < outputs) {                                                                                     \
        int32x4_t values = vaddq_s32(pi_largest_sums(sums + i * pool * PI_BLOCK, pool), pairs.val[0]);     \
        values = pi_output_lanes(pi_quick_lanes(values, pairs.val[1], shift, rectified), zero, -128, 127); \
        pi_store_channels(out + places[i], values, step, live, spread);                                    \
    }
    PI_LOOP do {
        const int32x4x2_t pairs = vld2q_s32(constants);
        const int32x4_t shift = vmvnq_s32(vldrbq_s32(shifts));
        const mve_pred16_t live = vctp32q((uint32_t)count);
        PI_REQUANTIZE(3) PI_REQUANTIZE(2) PI_REQUANTIZE(1) PI_REQUANTIZE(0)
        sums += 4;
        constants += 8;
        shifts += 4;
        out += 4 * step;
    } while ((count -= 4) > 0);
#else
#define PI_REQUANTIZE(i)                                                                                     \
    if (i < outputs) {                                                                                   \
        const uint32_t doubled = 2u * (uint32_t)pi_largest_sum(sums + i * pool * PI_BLOCK, pool) + bias; \
        out[places[i]] = pi_quick((int32_t)doubled, multiplier, bits, offset, rectified);                \
    }
    const int32_t *end = sums + count;
    PI_LOOP do {
        const uint32_t bias = (uint32_t)pi_opaque(pi_wrapping_add(constants[0], constants[0]));
        const int32_t multiplier = constants[1];
        const int32_t bits = *shifts;
        const int32_t offset = pi_quick_offset(zero, bits);
        PI_REQUANTIZE(3) PI_REQUANTIZE(2) PI_REQUANTIZE(1) PI_REQUANTIZE(0)
        sums++;
        constants += 2;
        shifts++;
        out += step;
        PI_OPAQUE(sums);
        PI_OPAQUE(constants);
        PI_OPAQUE(shifts);
        PI_OPAQUE(out);
    } while (sums != end);
#endif
#undef PI_REQUANTIZE
}

#define PI_REQUANTIZER(name, outputs, pool, rectified, spread)                   \
    PI_FUNCTION void name(const pi_scaling *scaling, const pi_block *block) { \
        pi_requantize_quickly(scaling, block, outputs, pool, rectified, spread);  \
    }
PI_REQUANTIZER(pi_requantize_rectified_1, 4, 1, true, false)
PI_REQUANTIZER(pi_requantize_rectified_2, 2, 2, true, false)
PI_REQUANTIZER(pi_requantize_rectified_4, 1, 4, true, false)
PI_REQUANTIZER(pi_requantize_signed_1, 4, 1, false, false)
PI_REQUANTIZER(pi_requantize_signed_2, 2, 2, false, false)
PI_REQUANTIZER(pi_requantize_signed_4, 1, 4, false, false)
PI_REQUANTIZER(pi_requantize_spread, 4, 1, false, true)
PI_REQUANTIZER(pi_requantize_one, 1, 1, false, false)
#undef PI_REQUANTIZER

#endif
