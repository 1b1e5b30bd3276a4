/* From an amplifier's counts to a model's samples: pairs and gain, offset and drift, and resampling. */
#ifndef PI_RAW_H
#define PI_RAW_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "pi_drift.h"

/* One electrode's part in a channel. Its sign is 1, -1, or 0 where it only fills up. */
typedef struct {
    int16_t sign, electrode;
} pi_term;

/* Each channel has `width` terms. `up` samples come out for each `down` frames. A row of `taps` has 2 * `delay`
 * of them, and sums to 2 ** `tap_bits`; there is one for each of `phases`.
 * With a `delay` of 0 the two rates are the same. */
typedef struct {
    const pi_term *terms;
    const int16_t *taps;
    int32_t channels, width, rail, weight, gain_bits, drift_gain, smoothing, patience, delay, tap_bits;
    uint32_t up, down, phases;
} pi_raw_plan;

/* Where the signal stands. None of these counts on for ever. It starts as zeros, as do the arrays below. */
typedef struct {
    uint32_t oldest; /* place in the ring of samples */
    uint32_t wait;   /* frames until the next sample is due */
    uint32_t phase;  /* of that sample between two frames, in steps of 1 / up */
    uint32_t calm;   /* 0 at first, and then the frames since a count was lost, up to a limit */
} pi_raw_clock;

/* For each channel, `history` has a ring of 2 * delay samples twice over, so that a row of taps meets them in one
 * piece. `lost` has a ring of `delay` flags, and then those of the frame in the middle and of any since the last
 * sample. */
#define PI_RAW_HISTORY(delay) ((delay) ? 4 * (delay) : 1)
#define PI_RAW_FLAGS(delay) ((delay) + 2)

/* Unrolled, a loop over the plan's constants becomes much shorter code. Over many channels it would cost flash. */
#if defined(PI_RAW_FEW) && defined(__GNUC__)
#define PI_RAW_EACH _Pragma("GCC unroll 4")
#else
#define PI_RAW_EACH PI_ROLLED
#endif
#if defined(__GNUC__) && defined(__arm__)
#define PI_RAW_SHORT _Pragma("GCC unroll 4")
#else
#define PI_RAW_SHORT
#endif

/* `value` times `weight`, less `bits` bits, with ties rounded up. */
PI_RAW_INLINE int32_t pi_raw_scale(int32_t value, int32_t weight, int32_t bits)
{
    /* A weight has 22 bits, so then it can be shifted until the product's high word is the result. */
    if (bits > 23 && bits <= 32) return pi_high_product(value, weight << (32 - bits));
    int64_t product = (int64_t)1 << (bits - 1);
#if defined(__GNUC__) && defined(__thumb2__)
    /* A compiler that knows the weight turns this into several instructions. */
    __asm__("smlal %Q0, %R0, %1, %2" : "+r"(product) : "r"(value), "r"(weight));
#else
    product += pi_long_product(value, weight);
#endif
    return (int32_t)(product >> bits);
}

/* `count` is a multiple of 8. */
PI_RAW_INLINE int64_t pi_raw_dot(const int16_t *samples, const int16_t *taps, int32_t count, int64_t sum)
{
#if defined(__GNUC__) && defined(__ARM_FEATURE_DSP) && defined(__ARM_FEATURE_UNALIGNED) && !defined(PI_PLAIN_C)
    typedef uint32_t __attribute__((may_alias, aligned(2))) pair;
    const pair *x = (const pair *)samples, *h = (const pair *)taps;
#define PI_RAW_PAIR(i) __asm__("smlald %Q0, %R0, %1, %2" : "+r"(sum) : "r"(x[i]), "r"(h[i]))
    PI_RAW_SHORT for (int32_t i = 0; i < count / 8; i++, x += 4, h += 4) {
        PI_RAW_PAIR(0);
        PI_RAW_PAIR(1);
        PI_RAW_PAIR(2);
        PI_RAW_PAIR(3);
    }
#undef PI_RAW_PAIR
#else
    /* Two products fit 32 bits, as no sample and no tap is INT16_MIN. */
    PI_ROLLED for (const int16_t *end = taps + count; taps != end; samples += 4, taps += 4) {
        sum += (int32_t)samples[0] * taps[0] + (int32_t)samples[1] * taps[1];
        sum += (int32_t)samples[2] * taps[2] + (int32_t)samples[3] * taps[3];
    }
#endif
    return sum;
}

/* The most frames in a block: each has a bit of a word. */
#define PI_RAW_BLOCK 32
/* A little short of a 24-bit converter's rail, and a number that fits into an instruction. */
#define PI_RAW_NEAR_RAIL 0x7F8000
/* Up to this gain of the drift, which is that at 32 Hz, the pulls of a block add up to less than 2 ** 31. */
#define PI_RAW_MOST_GAIN 2048

/* The sum of a channel's terms in one frame. Unless they are `trusted`, it returns false if one is not among the `span`
 * values in the middle of the range. */
PI_RAW_INLINE bool pi_raw_sum(const pi_raw_plan *plan, const pi_term *terms, const int32_t *counts, uint32_t span,
                              bool trusted, int32_t *sum)
{
    uint32_t total = 0;
    PI_RAW_SHORT for (int32_t i = 0; i < plan->width; i++) {
        const uint32_t count = (uint32_t)counts[terms[i].electrode];
        uint32_t place = count + span / 2;
#if defined(__GNUC__) && defined(__thumb2__)
        if (!trusted) __asm__("" : "+r"(place)); /* or the compiler finds other constants, which need registers */
#endif
        if (!trusted && place >= span) return false;
        total += count * (uint32_t)terms[i].sign;
    }
    *sum = (int32_t)total;
    return true;
}

/* One channel's sample from any frame, usual or not. */
PI_RAW_SELDOM int16_t pi_raw_any(const pi_raw_plan *plan, const pi_term *terms, pi_drift *drift, const int32_t *counts,
                                 bool gone)
{
    int32_t sum;
    int32_t level = PI_LOST;
    if (!gone && pi_raw_sum(plan, terms, counts, 2 * (uint32_t)plan->rail - 1, false, &sum)) {
        level = pi_raw_scale(sum, plan->weight, plan->gain_bits);
    }
    return pi_follow(drift, level, plan->drift_gain, plan->smoothing, plan->patience);
}

/* Does what pi_raw_any would, with the state in registers, for frames `done` up to `frames` or the first that is not
 * usual. Returns where it stopped. A usual sample is not flat, needs no fast pull, and follows one that was not
 * missing. */
PI_RAW_INLINE int32_t pi_raw_usual(const pi_raw_plan *plan, const pi_term *terms, pi_drift *drift,
                                   const int32_t *counts, int32_t electrodes, int32_t done, int32_t frames,
                                   bool trusted, int16_t *out)
{
    if (drift->patience != plan->patience || plan->drift_gain > PI_RAW_MOST_GAIN) return done;
    const int32_t offset = drift->offset;
    const int32_t first = done;
    const int32_t most = plan->rail >> 23 ? plan->rail - 1 : pi_limit(plan->rail - 1, 0, PI_RAW_NEAR_RAIL);
    int32_t fraction = drift->fraction;
    int32_t pull = drift->pull;
    int32_t last = drift->level;
    int32_t earlier = drift->earlier;
    int32_t sum;
    PI_ROLLED do {
        if (!PI_LIKELY(pi_raw_sum(plan, terms, counts + done * electrodes, 2 * (uint32_t)most + 1, trusted, &sum))) {
            break;
        }
        const int32_t level = pi_raw_scale(sum, plan->weight, plan->gain_bits);
        const int32_t sample = level - offset - (fraction >> PI_DRIFT_BITS);
        if (!PI_LIKELY((uint32_t)(sample + PI_DRIFT_FAST) <= 2 * PI_DRIFT_FAST)) break;
        if (!PI_LIKELY(level != last) && level == earlier) break;
        earlier = last;
        last = level;
        fraction += pi_slow_pull(&pull, sample, plan->smoothing) * plan->drift_gain;
        out[done * plan->channels] = (int16_t)sample;
    } while (++done < frames);
    if (done == first) return done;
    drift->pull = pull;
    drift->level = last;
    drift->earlier = earlier;
    drift->sample = out[(done - 1) * plan->channels];
    pi_move_offset(drift, fraction);
    return done;
}

/* One channel of a block. `spoilt` has a bit for each frame in which one of its electrodes is gone. */
PI_RAW_INLINE void pi_raw_channel(const pi_raw_plan *plan, const pi_term *terms, pi_drift *drift, const int32_t *counts,
                                  int32_t electrodes, int32_t frames, const uint32_t *gone, int16_t *out)
{
    uint32_t spoilt = 0;
    if (gone) {
        PI_RAW_SHORT for (int32_t i = 0; i < plan->width; i++) {
            spoilt |= gone[terms[i].electrode];
        }
    }
    int32_t done = 0;
    PI_ROLLED do {
        if (!(spoilt >> done)) {
            done = pi_raw_usual(plan, terms, drift, counts, electrodes, done, frames, gone != NULL, out);
        }
        if (PI_LIKELY(done == frames)) break;
        out[done * plan->channels] = pi_raw_any(plan, terms, drift, counts + done * electrodes, spoilt >> done & 1);
    } while (++done < frames);
}

/* From a block of counts to frames of samples at the same rate, one channel at a time. One that is missing is
 * INT16_MIN. If contact has been judged, `gone` has a word for each electrode, with a bit for each frame. */
PI_RAW_INLINE void pi_raw_follow(const pi_raw_plan *plan, pi_drift *drift, const int32_t *counts, int32_t electrodes,
                                 int32_t frames, const uint32_t *gone, int16_t *out)
{
    if (frames == 1) { /* without the loops over frames, the code is short enough to stay in a cache */
        PI_ROLLED for (int32_t c = 0; c < plan->channels; c++) {
            pi_raw_channel(plan, plan->terms + c * plan->width, &drift[c], counts, electrodes, 1, gone, out + c);
        }
        return;
    }
    PI_RAW_EACH for (int32_t c = 0; c < plan->channels; c++) {
        pi_raw_channel(plan, plan->terms + c * plan->width, &drift[c], counts, electrodes, frames, gone, out + c);
    }
}

/* All that follows is for two rates that differ. */

/* The first frame, and those for as long as a missing sample is on its way to the middle of the ring. */
PI_RAW_SELDOM void pi_raw_note(const pi_raw_plan *plan, pi_raw_clock *clock, const int16_t *frame, int16_t *history,
                               uint8_t *lost)
{
    const uint32_t delay = (uint32_t)plan->delay;
    const uint32_t flag = clock->oldest < delay ? clock->oldest : clock->oldest - delay;
    PI_ROLLED for (int32_t c = 0; c < plan->channels; c++, lost += PI_RAW_FLAGS(delay), history += 4 * delay) {
        /* As if the first sample had always been there. */
        PI_ROLLED for (uint32_t i = 1; !clock->calm && i < 4 * delay; i++) {
            history[i] = history[0];
        }
        lost[delay] = lost[flag];
        lost[delay + 1] |= lost[delay];
        lost[flag] = frame[c] == INT16_MIN;
    }
    if (!clock->calm) clock->wait = delay + 1;
    clock->calm++;
}

/* Takes one frame from pi_raw_follow. A missing sample repeats the last. */
PI_RAW_INLINE void pi_raw_take(const pi_raw_plan *plan, pi_raw_clock *clock, int16_t *history, uint8_t *lost,
                               const int16_t *frame)
{
    const uint32_t delay = (uint32_t)plan->delay;
    const uint32_t oldest = clock->oldest;
    PI_RAW_EACH for (int32_t c = 0; c < plan->channels; c++) {
        int16_t *place = history + oldest + (uint32_t)c * PI_RAW_HISTORY(delay);
        int16_t sample = frame[c];
        if (!PI_LIKELY(sample != INT16_MIN)) {
            sample = place[2 * delay - 1];
            if (clock->calm) clock->calm = 1;
        }
        place[0] = place[2 * delay] = sample;
    }
    if (clock->calm <= delay + 2) pi_raw_note(plan, clock, frame, history, lost);
    clock->oldest = oldest + 1 < 2 * delay ? oldest + 1 : 0;
    clock->wait--;
}

PI_RAW_INLINE bool pi_raw_due(const pi_raw_clock *clock)
{
    return !clock->wait && clock->calm;
}

/* How many more frames it takes until so many more samples have been due. */
PI_RAW_INLINE uint32_t pi_raw_frames_for(const pi_raw_plan *plan, const pi_raw_clock *clock, uint32_t samples)
{
    const uint32_t wait = clock->calm ? clock->wait : (uint32_t)plan->delay + 1;
    return wait + (clock->phase + (samples - 1) * plan->down) / plan->up;
}

/* Writes the frame of samples that is due. One that stands for a lost or railed count is INT16_MIN. */
PI_RAW_INLINE void pi_raw_give(const pi_raw_plan *plan, pi_raw_clock *clock, const int16_t *history, uint8_t *lost,
                               int16_t *frame)
{
    const int32_t delay = plan->delay;
    const uint32_t row = plan->phases == plan->up ? clock->phase : clock->phase * plan->phases / plan->up;
    const int16_t *taps = plan->taps + row * 2 * (uint32_t)delay;
    history += clock->oldest;
    PI_ROLLED for (int32_t c = 0; c < plan->channels; c++, lost += PI_RAW_FLAGS(delay)) {
        const int16_t *samples = history + c * PI_RAW_HISTORY(delay);
        if (lost[delay + 1]) {
            frame[c] = INT16_MIN;
            /* The next sample may fall on this same frame. */
            lost[delay + 1] = clock->phase + plan->down < plan->up ? lost[delay] : 0;
        } else {
            const int64_t sum = pi_raw_dot(samples, taps, 2 * delay, (int64_t)1 << (plan->tap_bits - 1));
            const int32_t sample = (int32_t)(sum >> plan->tap_bits);
            const bool usual = (uint32_t)(sample + PI_DRIFT_FAST) <= 2 * PI_DRIFT_FAST;
            frame[c] = (int16_t)(PI_LIKELY(usual) ? sample : pi_limit(sample, 1 - INT16_MAX, INT16_MAX - 1));
        }
    }
    const uint32_t ahead = clock->phase + plan->down;
    clock->wait = ahead / plan->up;
    clock->phase = ahead % plan->up;
}

#endif
