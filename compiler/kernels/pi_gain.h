/* What the running baselines of all formats share: applying a gain to a line, and standing in for absent channels. */
#ifndef PI_GAIN_H
#define PI_GAIN_H

#include "pi_filter.h"

/* The sample of a channel that is muted, or has no baseline yet. */
#define PI_ABSENT INT16_MIN

/* Most values lie within this, which fits into an instruction. */
#define PI_USUAL_SIZE 16384

/* `gain` is in units of 2^-16. */
static inline int16_t pi_amplified(int32_t sample, int32_t gain)
{
    const int32_t value = pi_high_product(sample * 65536, gain);
    if (PI_LIKELY((uint32_t)value + PI_USUAL_SIZE <= 2 * PI_USUAL_SIZE)) return (int16_t)value;
    return (int16_t)pi_limit(value, -INT16_MAX, INT16_MAX);
}

/* Writes one or more filtered values times `gain` to `out`, `stride` apart. Returns their line length from the
 * sample at `previous`, where it leaves the last. */
static inline int32_t pi_amplify_line(const int32_t *line, int frames, int32_t gain, int32_t *previous,
                                      int16_t *restrict out, int stride)
{
    const int32_t *end = line + frames;
    int32_t before = *previous;
    int32_t length = 0;
    int32_t place = 0;
    PI_IN_PAIRS do {
        const int32_t sample = pi_filtered(*line);
        length += pi_size(sample - before);
        before = sample;
        out[place] = pi_amplified(sample, gain);
        place += stride;
    } while (++line != end);
    *previous = before;
    return length;
}

/* An absent sample becomes 0, or where channels are `interchangeable` the first that is not absent. */
static inline void pi_stand_in(int16_t *frame, int channels, bool interchangeable)
{
    int16_t stand_in = 0;
    PI_ROLLED for (int c = channels - 1; interchangeable && c >= 0; c--) {
        if (frame[c] != PI_ABSENT) stand_in = frame[c];
    }
    PI_ROLLED for (int c = 0; c < channels; c++) {
        if (frame[c] == PI_ABSENT) frame[c] = stand_in;
    }
}

#endif
