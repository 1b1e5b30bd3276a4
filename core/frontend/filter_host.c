/* The device's filter over many frames, for long recordings on the host. */
#include "pi_baseline.h"

_Static_assert(sizeof(pi_running_level) == 32, "baseline.py allots eight words to a channel");

/* `before` frames have come since the state was zeros. Without a `baseline`, `levels` is not used. */
PI_EXPORT void guarded_frames(const int32_t *taps, int sections, const pi_contact_plan *plan,
                              const pi_baseline *baseline, bool interchangeable, int channels, int64_t before,
                              int32_t *delays, pi_contact *contacts, pi_running_level *levels, const int16_t *raw,
                              int64_t count, int16_t *out, uint16_t *gone, bool *muted)
{
    for (int64_t done = 0, frames; done < count; done += frames) {
        const int64_t room = baseline ? baseline->second - (before + done) % baseline->second : PI_MOST_FRAMES;
        frames = count - done < room ? count - done : room;
        if (frames > PI_MOST_FRAMES) frames = PI_MOST_FRAMES;
        if (frames > 1) frames &= ~1;
        for (int c = 0; c < channels; c++) {
            const int64_t at = done * channels + c;
            int32_t line[PI_MOST_FRAMES];
            uint8_t trust[PI_MOST_FRAMES];
            const bool troubled = pi_bridge_line(plan, contacts + c, raw + at, channels, frames, line, trust);
            pi_filter_values(taps, sections, !(before + done), delays + c * PI_DELAY_WORDS(sections), line, frames);
            if (baseline) pi_baseline_line(levels + c, line, troubled ? trust : 0, frames, out + at, channels);
            if (troubled) pi_mute_line(trust, frames, line, gone + done);
            for (int i = 0; !baseline && i < frames; i++) {
                out[at + i * channels] = pi_filtered(line[i]);
            }
            for (int i = 0; troubled && i < frames; i++) {
                muted[at + i * channels] = trust[i] == PI_MUTED;
            }
        }
        for (int i = 0; baseline && i < frames; i++) {
            pi_stand_in(out + (done + i) * channels, channels, interchangeable);
        }
        if (baseline && frames == room) pi_baseline_second(baseline, levels, channels);
    }
}
