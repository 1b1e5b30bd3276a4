/* Adding up a window of a region, four channels at a time. */
#ifndef PI_WINDOW_SUM_H
#define PI_WINDOW_SUM_H

#include "pi_region.h"

/* The DSP path adds in int16, which holds this many int8. */
#define PI_SHORT_TAPS 256

#if PI_HELIUM
typedef int32x4_t pi_window_sums;
#define PI_CHANNEL(totals, c) vgetq_lane_s32(totals, c)
#else
typedef struct {
    int32_t channel[4];
} pi_window_sums;
#define PI_CHANNEL(totals, c) (totals).channel[c]
#endif

/* For at most PI_SHORT_TAPS taps in all. */
PI_INLINE pi_window_sums pi_short_window_sums(const pi_region *region, const int8_t *corner) {
#if PI_HELIUM
    pi_window_sums totals = vdupq_n_s32(0);
    PI_EACH_TAP(region, corner, tap, totals = vaddq_s32(totals, vldrbq_s32(tap)));
#elif PI_DSP
    int32_t even = 0, odd = 0;
    PI_EACH_TAP(region, corner, tap,
                __asm__("sxtab16 %0, %0, %2\n sxtab16 %1, %1, %2, ror #8"
                        : "+&r"(even), "+r"(odd) : "r"(pi_load(tap))));
    const pi_window_sums totals = {{(int16_t)even, (int16_t)odd, even >> 16, odd >> 16}};
#else
    pi_window_sums totals = {{0, 0, 0, 0}};
    PI_EACH_TAP(region, corner, tap, for (int c = 0; c < 4; c++) totals.channel[c] += tap[c]);
#endif
    return totals;
}

PI_FUNCTION void pi_any_totals(const pi_region *region, const int8_t *corner, int32_t totals[4]) {
    const int32_t step = region->tap_step;
    totals[0] = totals[1] = totals[2] = totals[3] = 0;
    PI_LOOP for (int32_t line = 0; line < region->lines; line++) {
        PI_LOOP for (int32_t tap = 0; tap < region->taps; tap += PI_SHORT_TAPS) {
            const int32_t taps = pi_min(region->taps - tap, PI_SHORT_TAPS);
            const pi_region part = {0, 1, 0, 1, 0, taps, step, taps * step};
            const pi_window_sums more = pi_short_window_sums(&part, corner + (line * region->line_step + tap * step));
            totals[0] += PI_CHANNEL(more, 0);
            totals[1] += PI_CHANNEL(more, 1);
            totals[2] += PI_CHANNEL(more, 2);
            totals[3] += PI_CHANNEL(more, 3);
        }
    }
}

#endif
