/* Max-pooling, and the maximum over axes. */
#ifndef PI_MAXIMUM_H
#define PI_MAXIMUM_H

#include "pi_region.h"

typedef struct {
    pi_window window;
    int32_t low, high;
} pi_maximum_layer;

/* pi_lanes holds the values of PI_LANES neighbouring channels. */
#if PI_HELIUM
#define PI_LANES 16
typedef int8x16_t pi_lanes;
PI_INLINE pi_lanes pi_lanes_of(int32_t value) { return vdupq_n_s8((int8_t)value); }
PI_INLINE pi_lanes pi_lanes_larger(pi_lanes best, const int8_t *from) { return vmaxq_s8(best, vldrbq_s8(from)); }
PI_INLINE void pi_lanes_store(int8_t *to, pi_lanes best, pi_lanes high, int32_t count) {
    vstrbq_p_s8(to, vminq_s8(best, high), vctp8q((uint32_t)count));
}
#elif PI_DSP
#define PI_LANES 4
typedef int32_t pi_lanes;
PI_INLINE pi_lanes pi_lanes_of(int32_t value) { return (int32_t)((uint8_t)value * 0x01010101u); }
PI_INLINE pi_lanes pi_lanes_larger(pi_lanes best, const int8_t *from) {
    int32_t difference;
    __asm__("ssub8 %1, %0, %2\n sel %0, %0, %2" : "+r"(best), "=&r"(difference) : "r"(pi_load(from)) : "cc");
    return best;
}
PI_INLINE void pi_lanes_store(int8_t *to, pi_lanes best, pi_lanes high, int32_t count) {
    int32_t difference;
    __asm__("ssub8 %1, %0, %2\n sel %0, %2, %0" : "+r"(best), "=&r"(difference) : "r"(high) : "cc");
    if (count >= 4) {
        pi_store(to, best);
    } else {
        PI_LOOP for (; count > 0; count--, best >>= 8) {
            *to++ = (int8_t)best;
        }
    }
}
#else
#define PI_LANES 1
typedef int32_t pi_lanes;
PI_INLINE pi_lanes pi_lanes_of(int32_t value) { return value; }
PI_INLINE pi_lanes pi_lanes_larger(pi_lanes best, const int8_t *from) { return pi_max(best, *from); }
PI_INLINE void pi_lanes_store(int8_t *to, pi_lanes best, pi_lanes high, int32_t count) {
    (void)count;
    *to = (int8_t)pi_min(best, high);
}
#endif

PI_FUNCTION void pi_maximum(const void *parameters, const pi_job *job) {
    const pi_maximum_layer *layer = (const pi_maximum_layer *)parameters;
    const int32_t channels = layer->window.channels;
    const pi_lanes low = pi_lanes_of(layer->low);
    const pi_lanes high = pi_lanes_of(layer->high);
    int8_t *out = job->out;
    PI_LOOP for (pi_place at = {job->row, 0}; at.row < job->row + job->rows;) {
        const pi_region region = pi_next_region(&layer->window, job, &at);
        PI_LOOP for (int32_t c = 0; c < channels; c += PI_LANES) {
            PI_LOOP for (int32_t i = 0; i < region.windows; i++) {
                const int8_t *corner = region.corner + (i * region.window_step + c);
                pi_lanes best = low;
                PI_EACH_TAP(&region, corner, tap, best = pi_lanes_larger(best, tap));
                pi_lanes_store(out + (i * channels + c), best, high, channels - c);
            }
        }
        out += region.windows * channels;
    }
}

#endif
