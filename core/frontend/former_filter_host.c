/* The filter and the baseline of runs of formats 1 and 2 over many frames, for long recordings on the host. */
#include "pi_former_baseline.h"

PI_EXPORT
void filter_frames(const int32_t *taps, int sections, int32_t flat_samples, int channels, bool first,
                   int32_t *state, const int16_t *raw, int64_t frames, int16_t *out, bool *dead)
{
    for (int64_t i = 0; i < frames; i++, raw += channels, out += channels) {
        dead[i] = pi_filter_frame(taps, sections, flat_samples, channels, first && i == 0, state, raw, out);
    }
}

PI_EXPORT
void former_baseline_frames(const pi_former_baseline *spec, int channels, pi_former_level *state, const int16_t *raw,
                            int64_t frames, int16_t *out, bool *dead)
{
    for (int64_t i = 0; i < frames; i++, raw += channels, out += channels) {
        dead[i] = pi_former_frame(spec, channels, state, raw, out);
    }
}
