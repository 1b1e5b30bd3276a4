/* The device's removal of offset and drift over many frames, for long recordings on the host. */
#include "pi_drift.h"

_Static_assert(sizeof(pi_drift) == 28, "drift.py allots seven words to a channel");

PI_EXPORT void follow_frames(int32_t gain, int32_t smoothing, int32_t patience, int channels, pi_drift *state,
                             const int32_t *levels, int64_t frames, int16_t *out)
{
    for (int64_t i = 0; i < frames; i++) {
        for (int c = 0; c < channels; c++) {
            *out++ = pi_follow(&state[c], *levels++, gain, smoothing, patience);
        }
    }
}
