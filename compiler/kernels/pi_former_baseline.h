/* The running baseline of runs of format 2, which also mutes dead channels. */
#ifndef PI_FORMER_BASELINE_H
#define PI_FORMER_BASELINE_H

#include "pi_former_filter.h"
#include "pi_gain.h"

#define PI_FORMER_UNIT 8192
#define PI_FORMER_WARM_UP 16
#define PI_FORMER_RISE 8
#define PI_FORMER_FALL 6
#define PI_SETTLE_FACTOR 8

typedef struct {
    int32_t second, floor, settle, forget, interchangeable, flat_samples;
} pi_former_baseline;

/* One channel's state, which starts as zeros. */
typedef struct {
    int32_t watch[2];
    int32_t previous;       /* filtered sample */
    int32_t muted;          /* frames until it is used again */
    int32_t outage;         /* dead frames since it was last used */
    int32_t length, frames; /* of the second under way */
    int32_t seconds;        /* counted to the end of the warm-up */
    int32_t level;
    int32_t gain; /* in units of 2^-16; 0 until the first second is over */
} pi_former_level;

static inline void pi_former_move(pi_former_level *channel, int32_t length)
{
    const int32_t level = channel->level;
    int32_t rise = (level >> PI_FORMER_RISE) + 1;
    int32_t fall = (level >> PI_FORMER_FALL) + 1;
    if (channel->seconds <= PI_FORMER_WARM_UP) channel->seconds++;
    if (channel->seconds <= PI_FORMER_WARM_UP) rise = fall = (int32_t)((uint32_t)level / (uint32_t)channel->seconds);
    if (channel->seconds > 1) length = pi_limit(length, level - fall, level + rise);
    channel->level = length;
    channel->gain = (int32_t)(((uint32_t)PI_FORMER_UNIT << 16) / (uint32_t)length);
}

static inline void pi_former_track(const pi_former_baseline *spec, pi_former_level *channel, bool dead, int32_t sample)
{
    const int32_t step = sample - channel->previous;
    channel->previous = sample;
    if (dead) {
        channel->muted += PI_SETTLE_FACTOR;
        if (channel->outage < spec->forget) channel->outage++;
        if (channel->outage == spec->forget) channel->length = channel->frames = channel->seconds = channel->gain = 0;
        if (channel->muted >= spec->settle) {
            channel->muted = spec->settle;
            channel->length = channel->frames = 0;
        }
        return;
    }
    if (channel->muted && --channel->muted) return;
    channel->outage = 0;
    channel->length += step < 0 ? -step : step;
    if (++channel->frames < spec->second) return;
    pi_former_move(channel, channel->length < spec->floor ? spec->floor : channel->length);
    channel->length = channel->frames = 0;
}

/* Rescales the filtered `frame` in place. `raw` is the frame before the filter. Returns true if it is dead. */
static inline bool pi_former_frame(const pi_former_baseline *spec, int channels, pi_former_level *restrict state,
                                   const int16_t *raw, int16_t *frame)
{
    int muted = 0, live = 0;
    int16_t stand_in = 0;
    PI_ROLLED for (int c = 0; c < channels; c++) {
        pi_former_level *channel = state + c;
        int32_t sample = raw[c];
        pi_former_track(spec, channel, pi_watch(&sample, spec->flat_samples, channel->watch), frame[c]);
        if (channel->muted) muted++;
        if (channel->muted || !channel->gain) continue;
        frame[c] = pi_amplified(frame[c], channel->gain);
        if (!live++ && spec->interchangeable) stand_in = frame[c];
    }
    PI_ROLLED for (int c = 0; live < channels && c < channels; c++) {
        if (state[c].muted || !state[c].gain) frame[c] = stand_in;
    }
    return spec->interchangeable ? muted == channels : 2 * muted >= channels;
}

/* The same for one channel of a block, from its filtered `line` to `out`. That and `raw` are `stride` apart. `watch`
 * is the filter's own if that has found no dead sample, and otherwise null. Adds one to `muted` for each frame in which
 * the channel is muted. Returns true if any sample is absent. */
static inline bool pi_former_line(const pi_former_baseline *spec, pi_former_level *channel, const int32_t *line,
                                  const int16_t *raw, const int32_t *watch, int frames, int16_t *restrict out,
                                  int stride, uint16_t *restrict muted)
{
    bool absent = false;
    if (watch) {
        channel->watch[0] = watch[0];
        channel->watch[1] = watch[1];
    }
    PI_ROLLED for (int i = 0; i < frames; i++) {
        const int usual = pi_limit(spec->second - 1 - channel->frames, 0, frames - i);
        if (watch && usual && channel->gain && !channel->muted) {
            channel->length +=
                pi_amplify_line(line + i, usual, channel->gain, &channel->previous, out + i * stride, stride);
            channel->frames += usual;
            channel->outage = 0;
            if ((i += usual) == frames) break;
        }
        const int32_t sample = pi_filtered(line[i]);
        int32_t unfiltered = raw[i * stride];
        pi_former_track(spec, channel, !watch && pi_watch(&unfiltered, spec->flat_samples, channel->watch), sample);
        const bool present = channel->gain && !channel->muted;
        out[i * stride] = present ? pi_amplified(sample, channel->gain) : PI_ABSENT;
        absent |= !present;
        if (channel->muted) muted[i]++;
    }
    return absent;
}

#endif
