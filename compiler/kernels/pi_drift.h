/* Taking off the offset of a DC-coupled amplifier, and following its drift.
 *
 * Within a quarter of the int16 range the signal passes unchanged, but for a constant. Beyond that the offset
 * is pulled after it, slowly, and beyond half the range quickly. The slow pull is smoothed, so that it follows
 * the drift and not the EEG. */
#ifndef PI_DRIFT_H
#define PI_DRIFT_H

#include <stdbool.h>
#include <stdint.h>

#include "pi_integer.h"

#define PI_LOST INT32_MIN
enum { PI_DRIFT_SLOW = 8192, PI_DRIFT_FAST = 16384, PI_DRIFT_HASTE = 16, PI_DRIFT_BITS = 19, PI_PULL_BITS = 14 };

/* One channel's. It starts as zeros. */
typedef struct {
    int32_t offset, fraction;
    int32_t pull;     /* the slow one, smoothed, with PI_PULL_BITS of fraction */
    int32_t level;    /* the last input that was not lost */
    int32_t earlier;  /* and the one before it */
    int16_t sample;   /* the last output that was not missing */
    uint16_t patience; /* how many more outputs may be missing before the offset is found anew */
    bool started, beyond;
} pi_drift;

#ifdef __GNUC__
#define PI_RAW_INLINE static inline __attribute__((always_inline))
#define PI_RAW_SELDOM static __attribute__((noinline, unused))
#else
#define PI_RAW_INLINE static inline
#define PI_RAW_SELDOM static
#endif

/* Updates the smoothed `pull`, and returns its whole part. */
PI_RAW_INLINE int32_t pi_slow_pull(int32_t *pull, int32_t sample, int32_t smoothing)
{
    const int32_t excess = sample - pi_limit(sample, -PI_DRIFT_SLOW, PI_DRIFT_SLOW - 1);
    *pull += (excess * (1 << PI_PULL_BITS) - *pull) >> smoothing;
    return (*pull + (1 << (PI_PULL_BITS - 1))) >> PI_PULL_BITS;
}

/* `fraction` may have grown past a whole count. */
PI_RAW_INLINE void pi_move_offset(pi_drift *drift, int32_t fraction)
{
    drift->offset += fraction >> PI_DRIFT_BITS;
    drift->fraction = fraction & ((1 << PI_DRIFT_BITS) - 1);
}

/* `level` is within 2 ** 29 of zero, or PI_LOST. Returns the sample, or INT16_MIN if that is lost or out of range. */
PI_RAW_SELDOM int16_t pi_follow(pi_drift *drift, int32_t level, int32_t gain, int32_t smoothing, int32_t patience)
{
    if (level != PI_LOST) {
        /* An input that stands still gives an output that does, so that flat signal is seen as such.
         * EEG often repeats a value once, and the offset must not miss its step then. */
        if (level != drift->level || level != drift->earlier || !drift->started) {
            if (!drift->patience && (drift->started || level < -PI_DRIFT_SLOW || level > PI_DRIFT_SLOW)) {
                drift->offset = level - pi_limit(drift->sample, -PI_DRIFT_FAST, PI_DRIFT_FAST);
            }
            const int32_t sample = level - drift->offset;
            drift->earlier = drift->started ? drift->level : level;
            drift->started = true;
            drift->level = level;
            drift->beyond = sample <= -INT16_MAX || sample >= INT16_MAX;
            if (!drift->beyond) {
                const int32_t slow = pi_slow_pull(&drift->pull, sample, smoothing);
                const int32_t fast = sample - pi_limit(sample, -PI_DRIFT_FAST, PI_DRIFT_FAST);
                drift->sample = (int16_t)sample;
                pi_move_offset(drift, drift->fraction + (slow + PI_DRIFT_HASTE * fast) * gain);
            }
        }
        if (!drift->beyond) {
            drift->patience = (uint16_t)patience;
            return drift->sample;
        }
    }
    if (drift->patience) drift->patience--;
    return INT16_MIN;
}

#endif
