/* From logits to a score, an uncertainty level and an alarm.
 * Log-odds and ratios are in units of 1/256, uncertainty levels of 1/4096, and probabilities of 1/32768. */
#ifndef PI_DECISION_H
#define PI_DECISION_H

#include <stdbool.h>

#include "pi_integer.h"

#define PI_UNKNOWN INT16_MIN
#define PI_MAX_ODDS 32767
#define PI_MAX_UNCERTAINTY 40960u

/* The positive class's logit less the largest other one, as log-odds. `gain` is in units of 2^-8. */
static inline int32_t pi_odds(const int8_t *logits, int classes, int positive, int32_t gain)
{
    int32_t rival = INT8_MIN;
    for (int i = 0; i < classes; i++) {
        if (i != positive && logits[i] > rival) rival = logits[i];
    }
    return pi_limit(((logits[positive] - rival) * gain + 128) >> 8, -PI_MAX_ODDS, PI_MAX_ODDS);
}

/* Takes in evidence from outside the EEG: `value` selects a bin of `table`, which starts at `low`. */
static inline int32_t pi_fuse(int32_t odds, int32_t value, int32_t low, int32_t bin_width, const int16_t *table,
                              int32_t bins, bool multiply)
{
    if (value == PI_UNKNOWN) return odds;
    const int32_t entry = table[pi_limit((value - low) / bin_width, 0, bins - 1)];
    return pi_limit(multiply ? (odds * entry) >> 8 : odds + entry, -PI_MAX_ODDS, PI_MAX_ODDS);
}

/* The logistic function. `table` holds it for 0, `step`, 2 `step` and so on. */
static inline uint32_t pi_probability(int32_t odds, const uint16_t *table, int32_t entries, int32_t step)
{
    const int32_t size = pi_limit(odds < 0 ? -odds : odds, 0, (entries - 1) * step - 1);
    const uint16_t *at = table + size / step;
    const int32_t upper = at[0] + (at[1] - at[0]) * (size % step) / step;
    return (uint32_t)(odds < 0 ? 32768 - upper : upper);
}

/* The standard deviation of up to 128 probabilities over their mean's distance from `centre`, rounded up. */
static inline uint32_t pi_level(uint32_t total, uint64_t squares, uint32_t samples, uint32_t centre)
{
    if (samples == 1) return 0;
    const uint32_t spread = pi_root(samples * squares - (uint64_t)total * total);
    const uint32_t pivot = samples * centre;
    uint32_t distance = 1;
    if (total > pivot) {
        distance = total - pivot;
    } else if (total < pivot) {
        distance = pivot - total;
    }
    /* In two steps, since 4096 times the spread would not fit 32 bits. */
    const uint32_t coarse = spread * 256 / distance;
    const uint32_t remainder = spread * 256 % distance;
    if (coarse >= PI_MAX_UNCERTAINTY / 16) return PI_MAX_UNCERTAINTY;
    return coarse * 16 + (remainder * 16 + distance - 1) / distance;
}

typedef struct {
    uint16_t next;      /* the bit of the oldest vote */
    uint16_t positives; /* among the last n */
} pi_tally;

/* Replaces the oldest of the `n` bits in `votes`. Returns how many are now set. */
static inline uint32_t pi_vote(pi_tally *tally, uint32_t *votes, uint32_t n, bool positive)
{
    uint32_t *word = votes + tally->next / 32;
    const uint32_t bit = 1u << (tally->next % 32);
    tally->positives = (uint16_t)(tally->positives + positive - ((*word & bit) != 0));
    *word = positive ? *word | bit : *word & ~bit;
    tally->next = (uint16_t)((tally->next + 1u) % n);
    return tally->positives;
}

/* Whether the detector has been blind too long. A decision with a signal makes up for one without. The fault is
 * raised when `most` are owed, and ends when half of them are made up for. */
static inline bool pi_fault(uint32_t *blindness, uint32_t most, bool blind, bool before)
{
    if (blind && *blindness < most) ++*blindness;
    if (!blind && *blindness) --*blindness;
    return *blindness == most || (before && 2 * *blindness > most);
}

#endif
