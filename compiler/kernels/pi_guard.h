/* One channel of a block on its way through the filter, with its gone samples bridged. */
#ifndef PI_GUARD_H
#define PI_GUARD_H

#include "pi_contact.h"
#include "pi_filter.h"

enum { PI_GOOD, PI_BRIDGED, PI_MUTED };

/* The resonators' two values then take turns, and need not be moved. */
#ifdef __GNUC__
#define PI_IN_PAIRS _Pragma("GCC unroll 2")
#else
#define PI_IN_PAIRS
#endif

/* Words of the filter's state for one channel: two delays around each section. */
#define PI_DELAY_WORDS(sections) (2 + 2 * (sections))

/* Does what pi_judge would to as many of `frames` samples, `stride` apart, as are usual, and writes them to `line`.
 * Returns how many those are. A usual sample moves, and stays so near the held level that it can pass no limit. Its
 * input is calm, and its period does not end. */
PI_CONTACT_INLINE int pi_pass_usual(const pi_contact_plan *plan, pi_contact *own, const int16_t *raw, int stride,
                                    int frames, int32_t *line)
{
    const int32_t leeway = pi_limit((plan->jump < plan->reach ? plan->jump : plan->reach) / 2, 0, PI_MOST_LEEWAY);
    const int32_t centre = own->held, lowest = centre - leeway;
    const int most = pi_limit(plan->period - 1 - own->heard, 0, frames);
    int32_t previous = own->previous, held = centre;
    if (!own->calm || plan->shift) return 0;
    if (pi_size(centre) + leeway >= plan->rail || pi_size(previous - centre) > leeway) return 0;
    int32_t *end = line;
    PI_ROLLED for (; end != line + most; end++, raw += stride) {
        const int32_t sample = *raw;
        if ((uint32_t)(sample - lowest) > (uint32_t)(2 * leeway) || sample == previous) break;
        held += (sample - held) >> plan->smoothing;
        *end = sample * (1 << PI_GUARD_BITS);
        previous = sample;
    }
    if (end == line) return 0;

    /* In a loop of its own, since the two together would not fit the registers. */
    int32_t before = own->previous, steps = own->steps;
    int32_t low[2] = {own->tones[0][0], own->tones[0][1]}, high[2] = {own->tones[1][0], own->tones[1][1]};
    own->previous = previous, own->held = held, own->repeats = 0, own->heard += (int32_t)(end - line);
    PI_IN_PAIRS for (const int32_t *value = line; value != end; value++) {
        const int32_t sample = *value >> PI_GUARD_BITS, step = sample - before;
        before = sample;
        pi_resonate(plan->lines[0], low, step);
        pi_resonate(plan->lines[1], high, step);
        steps += pi_size(step);
    }
    own->steps = steps;
    own->tones[0][0] = low[0], own->tones[0][1] = low[1];
    own->tones[1][0] = high[0], own->tones[1][1] = high[1];
    return (int)(end - line);
}

/* Judges one sample, and writes it or what stands for it to `value`. Returns the verdict. */
PI_OWN_FRAME uint8_t pi_bridge(const pi_contact_plan *plan, pi_contact *own, int32_t sample, int32_t *value)
{
    const bool gone = pi_judge(plan, own, sample);
    *value = (gone ? own->held : sample) * (1 << PI_GUARD_BITS);
    if (own->muted) return PI_MUTED;
    return gone ? PI_BRIDGED : PI_GOOD;
}

/* Judges `frames` samples, `stride` apart, and writes them to `line` as the cascade takes them. Returns false if all
 * are good. Otherwise `trust` has the verdict on each. */
PI_OWN_FRAME bool pi_bridge_line(const pi_contact_plan *plan, pi_contact *own, const int16_t *raw, int stride,
                                 int frames, int32_t *restrict line, uint8_t *restrict trust)
{
    bool troubled = false;
    PI_ROLLED for (int i = 0; i < frames; i++) {
        i += pi_pass_usual(plan, own, raw + i * stride, stride, frames - i, line + i);
        if (i == frames) break;
        const uint8_t verdict = pi_bridge(plan, own, raw[i * stride], line + i);
        if (verdict == PI_GOOD) continue;
        volatile uint8_t *cleared = trust; /* or the compiler would call memset */
        PI_ROLLED for (int j = 0; !troubled && j < frames; j++) cleared[j] = PI_GOOD;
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
    if (frames > 1) pi_cascade(taps, z, line, line + frames, sections);
    else line[0] = pi_biquads(taps, sections, z, line[0] >> PI_GUARD_BITS) * (1 << PI_GUARD_BITS);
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
