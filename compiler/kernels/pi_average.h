/* Average pooling. Padding does not count, and ties are rounded away from zero. */
#ifndef PI_AVERAGE_H
#define PI_AVERAGE_H

#include "pi_clamp.h"
#include "pi_window_sum.h"

typedef struct {
    pi_window window;
    int32_t low, high;
} pi_average_layer;

PI_INLINE int8_t pi_divide(int32_t total, int32_t taps) {
    return (int8_t)((total + ((total >> 31) | 1) * (taps >> 1)) / taps);
}

/* Four channels of all a region's windows, which have from 2 to PI_SHORT_TAPS taps. */
PI_FUNCTION void pi_average_four(const pi_region *shared, int32_t first, int8_t *out, int32_t channels) {
    const pi_region region = *shared; /* a copy cannot alias the output */
    const int32_t taps = region.lines * region.taps;
    PI_LOOP for (int32_t i = 0; i < region.windows; i++) {
        const pi_window_sums totals = pi_short_window_sums(&region, region.corner + (i * region.window_step + first));
        int8_t *to = out + (i * channels + first);
#if PI_HELIUM
        /* 129 * taps * taps is below 2 ** 31, so the reciprocal is exact enough. */
        const int32x4_t size = vqdmulhq_n_s32(vaddq_n_s32(vabsq_s32(totals), taps >> 1), INT32_MAX / taps + 1);
        const int32x4_t sign = vshrq_n_s32(totals, 31);
        vstrbq_s32(to, vsubq_s32(veorq_s32(size, sign), sign));
#else
        to[0] = pi_divide(totals.channel[0], taps);
        to[1] = pi_divide(totals.channel[1], taps);
        to[2] = pi_divide(totals.channel[2], taps);
        to[3] = pi_divide(totals.channel[3], taps);
#endif
    }
}

PI_INLINE void pi_average_region(const pi_region *region, int8_t *out, int32_t channels) {
    const int32_t taps = region->lines * region->taps;
    PI_LOOP for (int32_t first = 0; first < channels; first += 4) {
        if (channels >= 4 && taps > 1 && taps <= PI_SHORT_TAPS) {
            pi_average_four(region, pi_min(first, channels - 4), out, channels); /* the last four may overlap */
            continue;
        }
        PI_LOOP for (int32_t i = 0; i < region->windows; i++) {
            int32_t totals[4];
            pi_any_totals(region, region->corner + (i * region->window_step + first), totals);
            PI_LOOP for (int32_t c = 0; c < pi_min(channels - first, 4); c++) {
                out[i * channels + first + c] = pi_divide(totals[c], taps);
            }
        }
    }
}

PI_FUNCTION void pi_average(const void *parameters, const pi_job *job) {
    const pi_average_layer *layer = (const pi_average_layer *)parameters;
    int32_t done = 0;
    PI_LOOP for (pi_place at = {job->row, 0}; at.row < job->row + job->rows;) {
        const pi_region region = pi_next_region(&layer->window, job, &at);
        pi_average_region(&region, job->out + done, layer->window.channels);
        done += region.windows * layer->window.channels;
    }
    pi_clamp_bytes(job->out, done, layer->low, layer->high);
}

#endif
