/* One channel of a block on its way through the filter, with its gone samples bridged. */
#ifndef PI_GUARD_H
#define PI_GUARD_H

#include "pi_contact.h"
#include "pi_filter.h"

enum { PI_GOOD, PI_BRIDGED, PI_MUTED };

/* Words of the filter's state for one channel: two delays around each section. */
#define PI_DELAY_WORDS(sections) (2 + 2 * (sections))

/* Judges one sample, and writes it or what stands for it to `value`. Returns the verdict. */
PI_OWN_FRAME uint8_t pi_bridge(const pi_contact_plan *plan, pi_contact *contact, int32_t sample, int32_t *value)
{
    const bool gone = pi_judge(plan, contact, sample);
    *value = (gone ? contact->held : sample) * (1 << PI_GUARD_BITS);
    if (contact->muted) return PI_MUTED;
    return gone ? PI_BRIDGED : PI_GOOD;
}

/* Judges `frames` samples, `stride` apart, and writes them to `line` as the cascade takes them. Returns false if all
 * are good. Otherwise `trust` has the verdict on each. */
PI_OWN_FRAME bool pi_bridge_line(const pi_contact_plan *plan, pi_contact *contact, const int16_t *raw, int stride,
                                 int frames, int32_t *restrict line, uint8_t *restrict trust)
{
    bool troubled = false;
    PI_ROLLED for (int i = 0; i < frames; i++) {
        i += pi_pass_usual(plan, contact, raw + i * stride, false, stride, frames - i, line + i, PI_GUARD_BITS);
        if (i == frames) break;
        const uint8_t verdict = pi_bridge(plan, contact, raw[i * stride], line + i);
        if (verdict == PI_GOOD) continue;
        volatile uint8_t *cleared = trust; /* or the compiler would call memset */
        PI_ROLLED for (int j = 0; !troubled && j < frames; j++) {
            cleared[j] = PI_GOOD;
        }
        troubled = true;
        trust[i] = verdict;
    }
    return troubled;
}

/* Filters `line` in place. It has one value, or an even number. `z` starts as zeros, and `first` marks the first
 * line since then. */
static inline void pi_filter_values(const int32_t *taps, int sections, bool first, int32_t *z, int32_t *line,
                                    int frames)
{
    /* As if the first sample had always been there, so that an offset does not ring. */
    if (first) z[0] = z[1] = line[0];
    if (frames > 1) {
        pi_cascade(taps, z, line, line + frames, sections);
    } else {
        line[0] = pi_biquads(taps, sections, z, line[0] >> PI_GUARD_BITS) * (1 << PI_GUARD_BITS);
    }
}

/* Silences the muted values of `line`, and adds one to `gone` for each frame in which the channel is not good. */
static inline void pi_mute_line(const uint8_t *trust, int frames, int32_t *line, uint16_t *gone)
{
    PI_ROLLED for (int i = 0; i < frames; i++) {
        if (trust[i] != PI_GOOD) gone[i]++;
        if (trust[i] == PI_MUTED) line[i] = 0;
    }
}

#endif
