/* The filter of runs of formats 1 and 2. They do not judge contact, and only watch for saturated or flat channels. */
#ifndef PI_FORMER_FILTER_H
#define PI_FORMER_FILTER_H

#include "pi_filter.h"

#define PI_MISSING INT16_MIN

/* Words of state for one channel: the last sample, its repeats, and two delays around each section. */
#define PI_FILTER_WORDS(sections) (4 + 2 * (sections))

/* Repeats the last sample in place of a missing one. Returns true if the channel is saturated or flat. */
static inline bool pi_watch(int32_t *sample, int32_t flat_samples, int32_t *state)
{
    const bool railed = *sample >= INT16_MAX || *sample <= -INT16_MAX;
    if (!railed && *sample != state[0]) {
        state[0] = *sample;
        state[1] = 0;
        return false;
    }
    if (*sample == PI_MISSING) *sample = state[0];
    if (*sample != state[0]) {
        state[1] = 0;
    } else if (state[1] < flat_samples) {
        state[1]++;
    }
    state[0] = *sample;
    return railed || state[1] >= flat_samples;
}

/* Filters one frame. `state` starts as zeros, and `first` marks the first frame since then.
 * Returns true if half of the channels or more are dead. */
static inline bool pi_filter_frame(const int32_t *taps, int sections, int32_t flat_samples, int channels,
                                   bool first, int32_t *restrict state, const int16_t *raw, int16_t *out)
{
    const int words = PI_FILTER_WORDS(sections);
    int dead = 0;
    /* As if the first sample had always been there, so that an offset does not ring. */
    PI_ROLLED for (int c = 0; first && c < channels; c++) {
        if (raw[c] != PI_MISSING) state[c * words + 2] = state[c * words + 3] = raw[c] * (1 << PI_GUARD_BITS);
    }
    PI_ROLLED for (int c = 0; c < channels; c++, state += words) {
        int32_t sample = raw[c];
        if (pi_watch(&sample, flat_samples, state)) dead++;
        out[c] = pi_biquads(taps, sections, state + 2, sample);
    }
    return 2 * dead >= channels;
}

/* One channel of a block of frames, never the first one, into `line`. pi_filtered makes samples of that.
 * Adds one to `dead`, unless that is null, for each frame in which the channel is dead.
 * Returns true if it is surely dead in none. */
static inline bool pi_filter_line(const int32_t *taps, int sections, int32_t flat_samples, int channels,
                                  int32_t *restrict state, const int16_t *raw, int frames, int32_t *restrict line,
                                  uint16_t *restrict dead)
{
    /* Bit 30 of such a square shows a sample that is saturated or missing. */
    uint32_t squares = 0;
    int32_t *end = line + frames;
    int done = 0;
    PI_ROLLED do {
        const int32_t a = raw[done * channels];
        const int32_t b = raw[(done + 1) * channels];
        squares |= (uint32_t)(a * a + 0xFFFF) | (uint32_t)(b * b + 0xFFFF);
        line[done] = a * (1 << PI_GUARD_BITS);
        line[done + 1] = b * (1 << PI_GUARD_BITS);
    } while ((done += 2) < frames);
    const int32_t last = end[-1] >> PI_GUARD_BITS;
    const bool alive = !(squares >> 30) && state[1] + frames < flat_samples && end[-1] != line[0];
    if (alive) {
        int32_t repeats = 0; /* it cannot be flat within the block, so only the last repeats matter */
        PI_ROLLED while (end[-2 - repeats] == end[-1]) {
            repeats++;
        }
        state[0] = last;
        state[1] = repeats;
    } else {
        PI_ROLLED for (int i = 0; i < frames; i++) {
            int32_t sample = raw[i * channels];
            if (pi_watch(&sample, flat_samples, state) && dead) dead[i]++;
            line[i] = sample * (1 << PI_GUARD_BITS);
        }
    }
    pi_cascade(taps, state + 2, line, end, sections);
    return alive;
}

#endif
