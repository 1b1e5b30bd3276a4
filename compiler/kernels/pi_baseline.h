/* After the filter: each channel over the running baseline of its line length. */
#ifndef PI_BASELINE_H
#define PI_BASELINE_H

#include "pi_gain.h"
#include "pi_guard.h"

/* core/frontend/baseline.py gives the reason for each of these. */
enum {
    PI_BASELINE_UNIT = 8192, /* the line length of a second of output, where the signal is at its baseline */
    PI_LEVEL_BITS = 4,       /* of fraction in a level */
    PI_MAX_LENGTH = 1 << 24,
    PI_WARM_UP_S = 16,
    PI_SETTLING_S = 32,
    PI_YOUNG_S = 120,
    PI_PATIENCE_S = 120,
    PI_FORGET_S = 300,
    PI_RISE_BITS = 8,
    PI_FALL_BITS = 6,
    PI_REST_BITS = 12
};

typedef struct {
    int32_t second, floor;
} pi_baseline;

/* One channel's state, which starts as zeros. */
typedef struct {
    int32_t previous;       /* filtered sample */
    int32_t length, frames; /* of the good samples in the second under way */
    int32_t level;
    int32_t rest; /* the level before whatever has raised it lately */
    int32_t gain; /* in units of 2^-16; 0 until the first good second is over */
    uint16_t age, outage;
    uint32_t patience; /* how many more quiet seconds leave the level alone */
} pi_running_level;

/* Measures a filtered line, and writes it over its baseline to `out`, `stride` apart. `trust` is null if all its
 * samples are good. Returns true if any of them is absent. */
static inline bool pi_baseline_line(pi_running_level *channel, const int32_t *line, const uint8_t *trust, int frames,
                                    int16_t *restrict out, int stride)
{
    const int32_t gain = channel->gain;
    if (gain && !trust) {
        channel->length += pi_amplify_line(line, frames, gain, &channel->previous, out, stride);
        channel->frames += frames;
        return false;
    }
    int32_t previous = channel->previous;
    int32_t length = channel->length;
    int32_t good = frames;
    bool absent = !gain;
    PI_ROLLED for (int i = 0; i < frames; i++, out += stride) {
        const int32_t sample = pi_filtered(line[i]);
        const int32_t step = sample - previous;
        previous = sample;
        *out = gain ? pi_amplified(sample, gain) : PI_ABSENT;
        if (!trust || trust[i] == PI_GOOD) {
            length += pi_size(step);
            continue;
        }
        good--;
        if (trust[i] == PI_MUTED) {
            *out = PI_ABSENT;
            absent = true;
        }
    }
    channel->previous = previous;
    channel->length = length;
    channel->frames += good;
    return absent;
}

/* Moves a channel's level towards the line length of a good second. */
static inline void pi_move_level(pi_running_level *channel, int32_t length)
{
    const int32_t level = channel->level;
    const int32_t rest = channel->rest;
    if (channel->age <= PI_YOUNG_S) channel->age++;
    if (channel->age <= PI_WARM_UP_S) {
        const int32_t step = (int32_t)(2 * (uint32_t)level / (channel->age + 1u));
        channel->level = channel->rest = channel->age == 1 ? length : pi_limit(length, level - step, level + step);
        return;
    }
    int32_t lowest = level - (level >> PI_FALL_BITS) - 1;
    if (length < level - (level >> 2) && rest < lowest) lowest = pi_limit(level - (level >> 2), rest, lowest);
    if (2 * length >= rest) {
        if (channel->patience < PI_PATIENCE_S) channel->patience++;
    } else if (channel->patience) {
        channel->patience--;
        if (lowest < rest) lowest = rest;
    }
    const bool settling = channel->age <= PI_SETTLING_S && length > 2 * level;
    channel->level = pi_limit(length, lowest, level + (level >> (settling ? 1 : PI_RISE_BITS)) + 1);
    channel->rest = pi_limit(rest + (rest >> PI_REST_BITS) + 1, 0, channel->level);
}

/* Of the channels that have a baseline; between two in the middle, the higher. */
static inline int32_t pi_median_rest(const pi_running_level *state, int channels)
{
    int32_t median = 0;
    PI_ROLLED for (int c = 0; c < channels; c++) {
        int balance = 0;
        PI_ROLLED for (int other = 0; other < channels; other++) {
            if (state[other].age) balance += state[other].rest < state[c].rest ? -1 : 1;
        }
        if (state[c].age && balance >= 0 && state[c].rest > median) median = state[c].rest;
    }
    return median;
}

/* At the end of each second, for all channels. */
PI_OWN_FRAME void pi_baseline_second(const pi_baseline *spec, pi_running_level *state, int channels)
{
    bool any_young = false;
    PI_ROLLED for (pi_running_level *channel = state; channel != state + channels; channel++) {
        if (4 * channel->frames >= 3 * spec->second) {
            const int32_t mean_step = (int32_t)((uint32_t)channel->length / (uint32_t)channel->frames);
            const int32_t lacking = mean_step * (spec->second - channel->frames);
            pi_move_level(channel, pi_limit(channel->length + lacking, spec->floor, PI_MAX_LENGTH) << PI_LEVEL_BITS);
            channel->outage = 0;
        } else if (++channel->outage == PI_FORGET_S) {
            channel->outage = channel->age = 0;
            channel->patience = 0;
        }
        channel->length = channel->frames = 0;
        if (channel->age && channel->age <= PI_YOUNG_S) any_young = true;
    }
    const int32_t least = any_young ? (int32_t)(2 * (uint32_t)pi_median_rest(state, channels) / 3) : 0;
    PI_ROLLED for (pi_running_level *channel = state; channel != state + channels; channel++) {
        if (channel->age <= PI_YOUNG_S && channel->rest < least) {
            channel->rest = least;
            if (channel->level < least) channel->level = least;
        }
        const int32_t caution =
            channel->age < PI_WARM_UP_S ? channel->level / PI_WARM_UP_S * (PI_WARM_UP_S - channel->age) : 0;
        const uint32_t divisor = (uint32_t)(channel->level + caution) >> PI_LEVEL_BITS;
        channel->gain = channel->age ? (int32_t)(((uint32_t)PI_BASELINE_UNIT << 16) / divisor) : 0;
    }
}

#endif
