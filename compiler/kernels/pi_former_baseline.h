/* The running baseline of runs of format 2, which also mutes dead channels. */
#ifndef PI_FORMER_BASELINE_H
#define PI_FORMER_BASELINE_H

#include "pi_filter.h"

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

static inline void pi_former_move(pi_former_level *own, int32_t length)
{
    const int32_t level = own->level;
    int32_t rise = (level >> PI_FORMER_RISE) + 1, fall = (level >> PI_FORMER_FALL) + 1;
    if (own->seconds <= PI_FORMER_WARM_UP) own->seconds++;
    if (own->seconds <= PI_FORMER_WARM_UP) rise = fall = (int32_t)((uint32_t)level / (uint32_t)own->seconds);
    if (own->seconds > 1) length = length < level - fall ? level - fall : length > level + rise ? level + rise : length;
    own->level = length;
    own->gain = (int32_t)(((uint32_t)PI_FORMER_UNIT << 16) / (uint32_t)length);
}

static inline void pi_former_track(const pi_former_baseline *spec, pi_former_level *own, int32_t raw, int32_t sample)
{
    const int32_t step = sample - own->previous;
    own->previous = sample;
    if (pi_watch(&raw, spec->flat_samples, own->watch)) {
        own->muted += PI_SETTLE_FACTOR;
        if (own->outage < spec->forget) own->outage++;
        if (own->outage == spec->forget) own->length = own->frames = own->seconds = own->gain = 0;
        if (own->muted >= spec->settle) {
            own->muted = spec->settle;
            own->length = own->frames = 0;
        }
        return;
    }
    if (own->muted && --own->muted) return;
    own->outage = 0;
    own->length += step < 0 ? -step : step;
    if (++own->frames < spec->second) return;
    pi_former_move(own, own->length < spec->floor ? spec->floor : own->length);
    own->length = own->frames = 0;
}

/* Rescales the filtered `frame` in place. `raw` is the frame before the filter. Returns true if it is dead. */
static inline bool pi_former_frame(const pi_former_baseline *spec, int channels, pi_former_level *restrict state,
                                   const int16_t *raw, int16_t *frame)
{
    int muted = 0, live = 0;
    int16_t stand_in = 0;
    PI_ROLLED for (int c = 0; c < channels; c++) {
        pi_former_level *own = state + c;
        pi_former_track(spec, own, raw[c], frame[c]);
        if (own->muted) muted++;
        if (own->muted || !own->gain) continue;
        const int32_t value = (int32_t)(((int64_t)frame[c] * own->gain + 32768) >> 16);
        frame[c] = (int16_t)(value > INT16_MAX ? INT16_MAX : value < -INT16_MAX ? -INT16_MAX : value);
        if (!live++ && spec->interchangeable) stand_in = frame[c];
    }
    PI_ROLLED for (int c = 0; live < channels && c < channels; c++)
        if (state[c].muted || !state[c].gain) frame[c] = stand_in;
    return spec->interchangeable ? muted == channels : 2 * muted >= channels;
}

#endif
