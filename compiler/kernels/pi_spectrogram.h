/* Features: the log power of one frame of a short-time Fourier transform.
 *
 * The first stage has no multiplication by a twiddle, and the last makes only the bins that the network takes. */
#ifndef PI_SPECTROGRAM_H
#define PI_SPECTROGRAM_H

#include "pi_filter.h"
#include "pi_integer.h"

/* Both parts are doubled, so that the high word of a product with a Q31 twiddle is that product rounded down.
 * The taper averages 2 / pi, so they cannot overflow at sizes up to 1024. */
typedef struct {
    int32_t real, imaginary;
} pi_complex;

/* A twiddle in Q31. */
typedef struct {
    int32_t cosine, sine, negated;
} pi_twiddle;

/* `pair` is a cosine and a negated sine in Q15. */
static inline pi_twiddle pi_twiddle_of(const int16_t *pair)
{
    const pi_twiddle twiddle = {pair[0] * 65536, pair[1] * 65536, pair[1] * -65536};
    return twiddle;
}

static inline int32_t pi_high_products(int32_t a, int32_t b, int32_t c, int32_t d)
{
    return (int32_t)(pi_accumulate(pi_wide_product(a, b), c, d) >> 32);
}

/* The product with a twiddle, which is not doubled. */
static inline pi_complex pi_turn(pi_complex value, pi_twiddle by)
{
    const pi_complex turned = {pi_high_products(value.real, by.cosine, value.imaginary, by.negated),
                               pi_high_products(value.real, by.sine, value.imaginary, by.cosine)};
    return turned;
}

/* The lowest log2(count) bits of `index`, in reverse. */
static inline uint32_t pi_reversed(uint32_t index, uint32_t count)
{
#if defined(__GNUC__) && defined(__thumb2__)
    __asm__("rbit %0, %1" : "=r"(index) : "r"(index));
    return index >> (__builtin_clz(count) + 1);
#else
    uint32_t reversed = 0;
    for (; count > 1; count >>= 1, index >>= 1) {
        reversed = reversed << 1 | (index & 1);
    }
    return reversed;
#endif
}

/* The taper and the first stage of the transform, whose values are real, into bit-reversed order. */
static inline void pi_first_stage(const int16_t *taper, int step, int channels, const int16_t *older,
                                  const int16_t *newer, pi_complex *work)
{
    PI_ROLLED for (int i = 0; i < step; i++, older += channels, newer += channels, taper++) {
        const int32_t even = (*older * (int32_t)taper[0]) >> 10;
        const int32_t odd = (*newer * (int32_t)taper[step]) >> 10;
        const int32_t turned = odd + (-odd >> 15); /* times the twiddle that stands for one, 32767 / 32768 */
        pi_complex *pair = work + 2 * pi_reversed((uint32_t)i, (uint32_t)step);
        pair[0].real = 2 * (even + turned);
        pair[1].real = 2 * (even - turned);
        pair[0].imaginary = pair[1].imaginary = 0;
    }
}

/* The butterflies of one twiddle: from `even` up to `end`, each with the value `half` further on. */
static inline void pi_butterflies(pi_twiddle by, pi_complex *even, const pi_complex *end, int half)
{
#if defined(__GNUC__) && defined(__thumb2__) && defined(__OPTIMIZE__)
    int32_t a, b, low, real, imaginary;
    __asm__ volatile("1: add %[low], %[even], %[half]\n"
                     "ldrd %[a], %[b], [%[low]]\n"
                     "smull %[low], %[real], %[a], %[cosine]\n"
                     "smlal %[low], %[real], %[b], %[negated]\n"
                     "smull %[low], %[imaginary], %[a], %[sine]\n"
                     "smlal %[low], %[imaginary], %[b], %[cosine]\n"
                     "ldrd %[a], %[b], [%[even]]\n"
                     "add %[a], %[a], %[real], lsl #1\n"
                     "add %[b], %[b], %[imaginary], lsl #1\n"
                     "strd %[a], %[b], [%[even]]\n"
                     "add %[even], %[even], %[half]\n"
                     "sub %[a], %[a], %[real], lsl #2\n"
                     "sub %[b], %[b], %[imaginary], lsl #2\n"
                     "strd %[a], %[b], [%[even]]\n"
                     "add %[even], %[even], %[half]\n"
                     "cmp %[even], %[end]\n"
                     "blo 1b"
                     : [even] "+&r"(even), [a] "=&r"(a), [b] "=&r"(b), [low] "=&r"(low), [real] "=&r"(real),
                       [imaginary] "=&r"(imaginary)
                     : [cosine] "r"(by.cosine), [sine] "r"(by.sine), [negated] "r"(by.negated), [end] "r"(end),
                       [half] "r"(half * (int)sizeof *even)
                     : "cc", "memory");
#else
    for (int i = 0; i < end - even; i += 2 * half) {
        const pi_complex value = even[i];
        const pi_complex turned = pi_turn(even[i + half], by);
        even[i].real = value.real + 2 * turned.real;
        even[i].imaginary = value.imaginary + 2 * turned.imaginary;
        even[i + half].real = value.real - 2 * turned.real;
        even[i + half].imaginary = value.imaginary - 2 * turned.imaginary;
    }
#endif
}

/* Eight times the position of the power's leading one, plus the three bits below it; less `offset`. */
static inline int8_t pi_log_power(int32_t real, int32_t imaginary, int32_t offset)
{
    const uint64_t power = (uint64_t)pi_accumulate(pi_accumulate(8, real, real), imaginary, imaginary);
    uint32_t top = (uint32_t)power;
    if (power >> 32) {
        top = (uint32_t)(power >> 29);
        offset -= 8 * 29;
    }
#if defined(__GNUC__)
    const int dropped = 28 - __builtin_clz(top);
#else
    int dropped = 0;
    while (top >> dropped >= 16) {
        dropped++;
    }
#endif
    return (int8_t)pi_limit(8 * dropped + 16 + (int32_t)(top >> dropped) - offset, -128, 127);
}

/* A radix-2 transform of 2 * `step` frames, of which `older` and `newer` each hold half as [step][channels].
 * `twiddles` is [step][2]. `row` is [step][channels], without the DC bin. `work` holds 2 * `step`. */
PI_OWN_FRAME void pi_spectrogram(const int16_t *taper, const int16_t *twiddles, const int16_t *offsets, int step,
                                 int channels, const int16_t *older, const int16_t *newer, pi_complex *work,
                                 int8_t *row)
{
    PI_ROLLED for (int c = 0; c < channels; c++) {
        pi_first_stage(taper, step, channels, older + c, newer + c, work);
        PI_ROLLED for (int half = 2, stride = step; half < step; half *= 2, stride /= 2) {
            PI_ROLLED for (int k = 0; k < half; k++) {
                pi_butterflies(pi_twiddle_of(twiddles + k * stride), work + k, work + 2 * step, half);
            }
        }
        /* The last stage makes only the bins that are kept. The highest is the one difference among them. */
        PI_ROLLED for (int bin = 1; bin < step; bin++) {
            const pi_complex even = work[bin];
            const pi_complex turned = pi_turn(work[bin + step], pi_twiddle_of(twiddles + 2 * bin));
            const pi_complex sum = {(even.real >> 1) + turned.real, (even.imaginary >> 1) + turned.imaginary};
            row[(bin - 1) * channels + c] = pi_log_power(sum.real, sum.imaginary, offsets[bin - 1]);
        }
        const pi_complex turned = pi_turn(work[step], pi_twiddle_of(twiddles));
        row[(step - 1) * channels + c] =
            pi_log_power((work->real >> 1) - turned.real, (work->imaginary >> 1) - turned.imaginary, offsets[step - 1]);
    }
}

#endif
