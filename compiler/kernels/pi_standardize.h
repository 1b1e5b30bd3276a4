/* Features: each channel of a window to mean 0 and a standard deviation of 32 counts. */
#ifndef PI_STANDARDIZE_H
#define PI_STANDARDIZE_H

#include "pi_filter.h"
#include "pi_integer.h"

typedef struct {
    int32_t mean;
    int32_t gain; /* in units of 2^-20 */
} pi_moments;

/* `window` is [frames][channels], in any order along time, of at most 65,536 frames. */
static inline void pi_measure(const int16_t *window, uint32_t frames, int channels, pi_moments *moments)
{
    PI_ROLLED for (int c = 0; c < channels; c++) {
        uint32_t total = 32768 * frames;
        int64_t squares = 0;
        PI_ROLLED for (uint32_t i = (uint32_t)c; i < frames * (uint32_t)channels; i += (uint32_t)channels) {
            total += (uint32_t)window[i];
            squares = pi_accumulate(squares, window[i], window[i]);
        }
        const int32_t mean = (int32_t)(total / frames) - 32768;
        /* Now about the mean: less twice the mean times the sum, plus the mean's square for each frame. */
        squares -= mean * (2 * ((int64_t)total - 32768 * (int64_t)frames) - (int64_t)mean * frames);
        const uint32_t deviation_q4 = pi_root((uint64_t)squares * 256 / frames);
        moments[c].mean = mean;
        moments[c].gain = (int32_t)((1u << 29) / (deviation_q4 < 16 ? 16 : deviation_q4));
    }
}

/* Frames to as many rows. */
PI_OWN_FRAME void pi_standardize(const pi_moments *moments, int channels, const int16_t *frames, int count,
                                 int8_t *rows)
{
    PI_ROLLED for (int c = 0; c < channels; c++) {
        const pi_moments channel = moments[c];
        PI_ROLLED for (int i = c; i < count * channels; i += channels) {
            const int64_t scaled = pi_accumulate(1 << 19, frames[i] - channel.mean, channel.gain);
            rows[i] = (int8_t)pi_limit((int32_t)(scaled >> 20), -128, 127);
        }
    }
}

#endif
