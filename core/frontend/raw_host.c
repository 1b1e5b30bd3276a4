/* The device's stage for an amplifier's counts over many frames, for long signals on the host. */
#include "pi_raw.h"

/* Samples of a block: more than a model has channels. */
enum { ROOM = 1024 };

PI_EXPORT void convert_frames(const pi_raw_plan *shared_plan, pi_raw_clock *clock, pi_drift *drift, int16_t *history,
                              uint8_t *lost, const int32_t *counts, int64_t frames, int32_t electrodes, int16_t *out)
{
    const pi_raw_plan plan = *shared_plan;
    int16_t followed[ROOM];
    const int32_t most = pi_limit(ROOM / plan.channels, 1, PI_RAW_BLOCK);
    for (int32_t block; frames; frames -= block, counts += block * electrodes) {
        block = frames < most ? (int32_t)frames : most;
        pi_raw_follow(&plan, drift, counts, electrodes, block, NULL, plan.delay ? followed : out);
        if (!plan.delay) out += block * plan.channels;
        for (int32_t i = 0; plan.delay && i < block; i++) {
            pi_raw_take(&plan, clock, history, lost, followed + i * plan.channels);
            for (; pi_raw_due(clock); out += plan.channels) {
                pi_raw_give(&plan, clock, history, lost, out);
            }
        }
    }
}
