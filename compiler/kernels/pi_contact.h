/* Whether each sample of an electrode or a channel can be trusted.
 *
 * A sample is gone if it is lost, clipped or flat, or if the mains drowns it. A few gone samples are bridged. An
 * input that has too many is muted until it has been well for a while. */
#ifndef PI_CONTACT_H
#define PI_CONTACT_H

#include <stdbool.h>
#include <stdint.h>

#include "pi_integer.h"

enum { PI_GONE_WEIGHT = 3, PI_LINE_BITS = 29, PI_LINES = 2 };

/* At least 1 mV, and a number that fits into an instruction. */
#define PI_MOST_LEEWAY 4096

/* A count at or beyond `rail` is lost. The others lose `shift` bits, and all sizes are in those units.
 *
 * A sample is gone if it is over `jump` from the held level, or repeats over `clip` from it. So is one that has
 * repeated `flat` times, at least `far` from zero. Doubt that reaches `limit` mutes.
 *
 * The steps from sample to sample, cut to `reach`, pass a resonator for each frequency of the mains. After `period`
 * samples, the next period is gone if one has reached its size in `loud`, and accounts for most of the steps. */
typedef struct {
    int32_t rail, shift, jump, clip, flat, far_from_zero, smoothing, limit, period, reach;
    int32_t lines[PI_LINES], loud[PI_LINES];
} pi_contact_plan;

/* One input's state, which starts as zeros. */
typedef struct {
    int32_t previous, repeats;
    int32_t held; /* the recent mean of what was trusted */
    int32_t doubt;
    int32_t heard, steps;       /* of the period under way: its samples, and the sum of their steps' sizes */
    int32_t tones[PI_LINES][2]; /* each resonator's last two values */
    bool started, muted, loud;
    bool calm; /* it has started, has no doubt and is not loud */
} pi_contact;

#ifdef __GNUC__
#define PI_CONTACT_INLINE static inline __attribute__((always_inline))
#define PI_CONTACT_SELDOM static __attribute__((noinline, unused))
#else
#define PI_CONTACT_INLINE static inline
#define PI_CONTACT_SELDOM static
#endif

/* `sum` plus the product of a resonator's coefficient and its value, which stays within 28 bits. */
PI_CONTACT_INLINE int32_t pi_by_line(int32_t sum, int32_t line, int32_t value)
{
    value *= 1 << (32 - PI_LINE_BITS);
#if defined(__GNUC__) && defined(__ARM_FEATURE_DSP) && !defined(PI_PLAIN_C)
    __asm__("smmla %0, %1, %2, %0" : "+r"(sum) : "r"(line), "r"(value));
    return sum;
#else
    return sum + (int32_t)(pi_long_product(line, value) >> 32);
#endif
}

/* Goertzel's recurrence. */
PI_CONTACT_INLINE void pi_resonate(int32_t line, int32_t *tone, int32_t step)
{
    const int32_t next = pi_by_line(step - tone[1], line, tone[0]);
    tone[1] = tone[0];
    tone[0] = next;
}

/* The steps of a pure tone add up to 1.27 times its resonator's size, and those of muscle to about 4 times. */
PI_CONTACT_SELDOM void pi_end_period(const pi_contact_plan *plan, pi_contact *input)
{
    input->loud = false;
    for (int i = 0; i < PI_LINES; i++) {
        const int32_t last = input->tones[i][0];
        const int32_t earlier = input->tones[i][1];
        const int32_t least = plan->loud[i] > input->steps / 2 ? plan->loud[i] : input->steps / 2;
        const int64_t power = (int64_t)last * last + (int64_t)earlier * -pi_by_line(-earlier, plan->lines[i], last);
        if (power >= (int64_t)least * least) input->loud = true;
        input->tones[i][0] = input->tones[i][1] = 0;
    }
    input->heard = input->steps = 0;
}

/* Does what pi_judge would to as many of `frames` values, `stride` apart, as are usual, and returns how many those
 * are. They are int32 counts or int16 samples, and are written to `line` with `bits` of fraction. A usual value moves,
 * and stays so near the held level that it can pass no limit. Its input is calm, and its period does not end. */
PI_CONTACT_INLINE int pi_pass_usual(const pi_contact_plan *plan, pi_contact *input, const void *in, bool is_counts,
                                    int stride, int frames, int32_t *line, int bits)
{
    const int32_t leeway = pi_limit((plan->jump < plan->reach ? plan->jump : plan->reach) / 2, 0, PI_MOST_LEEWAY);
    const int32_t centre = input->held;
    const int32_t lowest = centre - leeway;
    const int most = pi_limit(plan->period - 1 - input->heard, 0, frames);
    int32_t previous = input->previous;
    int32_t held = centre;
    if (!input->calm || (plan->shift && !is_counts)) return 0;
    if (pi_size(centre) + leeway >= plan->rail >> plan->shift || pi_size(previous - centre) > leeway) return 0;
    int32_t *end = line;
    PI_ROLLED for (int place = 0; end != line + most; end++, place += stride) {
        const int32_t sample = is_counts ? ((const int32_t *)in)[place] >> plan->shift : ((const int16_t *)in)[place];
        if ((uint32_t)sample - (uint32_t)lowest > (uint32_t)(2 * leeway) || sample == previous) break;
        held += (sample - held) >> plan->smoothing;
        *end = sample * (1 << bits);
        previous = sample;
    }
    if (end == line) return 0;

    /* In a loop of its own, since the two together would not fit the registers. */
    int32_t before = input->previous;
    int32_t steps = input->steps;
    int32_t low[2] = {input->tones[0][0], input->tones[0][1]};
    int32_t high[2] = {input->tones[1][0], input->tones[1][1]};
    input->previous = previous;
    input->held = held;
    input->repeats = 0;
    input->heard += (int32_t)(end - line);
    PI_IN_PAIRS for (const int32_t *value = line; value != end; value++) {
        const int32_t sample = *value >> bits;
        const int32_t step = sample - before;
        before = sample;
        pi_resonate(plan->lines[0], low, step);
        pi_resonate(plan->lines[1], high, step);
        steps += pi_size(step);
    }
    input->steps = steps;
    input->tones[0][0] = low[0];
    input->tones[0][1] = low[1];
    input->tones[1][0] = high[0];
    input->tones[1][1] = high[1];
    return (int)(end - line);
}

/* Takes an input's next count, and returns true if it is gone. */
PI_CONTACT_INLINE bool pi_judge(const pi_contact_plan *plan, pi_contact *input, int32_t count)
{
    bool gone = true;
    int32_t step = 0;
    if (count > -plan->rail && count < plan->rail) {
        const int32_t sample = count >> plan->shift;
        if (!input->started) input->previous = input->held = sample;
        input->started = true;
        step = pi_limit(sample - input->previous, -plan->reach, plan->reach);
        input->previous = sample;
        if (step) {
            input->repeats = 0;
        } else if (input->repeats < plan->flat) {
            input->repeats++;
        }
        const bool flat = input->repeats == plan->flat && pi_size(sample) >= plan->far_from_zero;
        gone = input->loud || flat || pi_size(sample - input->held) > (step ? plan->jump : plan->clip);
        if (input->muted || !gone) input->held += (sample - input->held) >> plan->smoothing;
    }
    pi_resonate(plan->lines[0], input->tones[0], step);
    pi_resonate(plan->lines[1], input->tones[1], step);
    input->steps += pi_size(step);
    if (++input->heard == plan->period) pi_end_period(plan, input);
    input->doubt = pi_limit(input->doubt + (gone ? PI_GONE_WEIGHT : -1), 0, plan->limit);
    if (input->doubt == plan->limit) input->muted = true;
    if (!input->doubt) input->muted = false;
    input->calm = input->started && !input->doubt && !input->loud;
    return gone;
}

#endif
