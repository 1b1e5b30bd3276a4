/* Copying and filling bytes. The spilling forms may read and write up to 15 bytes too many. */
#ifndef PI_COPY_H
#define PI_COPY_H

#include "pi_base.h"

/* The bytes that one load and one store move. */
#define PI_MOVE_BYTES PI_BY_PATH(4, 16, 1)

/* The ranges may overlap if `to` is the lower. */
PI_FUNCTION void pi_copy(int8_t *to, const int8_t *from, int32_t count) {
#if PI_HELIUM
    __asm__ volatile("wlstp.8 lr, %2, 2f\n"
                     "1: vldrb.8 q0, [%1], #16\n"
                     "vstrb.8 q0, [%0], #16\n"
                     "letp lr, 1b\n"
                     "2:"
                     : "+r"(to), "+r"(from)
                     : "r"(count)
                     : "lr", "q0", "memory");
#else
#if PI_DSP
    if (count >= 16 && !(((uintptr_t)to | (uintptr_t)from) & 3)) {
        __asm__ volatile("1: ldm %1!, {r3, r4, r12, lr}\n"
                         "stm %0!, {r3, r4, r12, lr}\n"
                         "sub %2, %2, #16\n"
                         "cmp %2, #16\n"
                         "bge 1b"
                         : "+r"(to), "+r"(from), "+r"(count)
                         :
                         : "r3", "r4", "r12", "lr", "cc", "memory");
    }
    PI_LOOP for (; count >= 16; count -= 16, to += 16, from += 16) {
        int32_t a = pi_load(from);
        int32_t b = pi_load(from + 4);
        int32_t c = pi_load(from + 8);
        int32_t d = pi_load(from + 12);
        pi_store(to, a);
        pi_store(to + 4, b);
        pi_store(to + 8, c);
        pi_store(to + 12, d);
    }
    PI_LOOP for (; count >= 4; count -= 4, to += 4, from += 4) {
        pi_store(to, pi_load(from));
    }
#endif
    PI_LOOP for (; count > 0; count--) {
        *to++ = *from++;
    }
#endif
}

PI_INLINE void pi_fill(int8_t *to, int32_t value, int32_t count) {
    PI_LOOP for (; count > 0; count--) {
        *to++ = (int8_t)value;
    }
}

/* `count` is at least one. */
PI_INLINE void pi_copy_spilling(int8_t *to, const int8_t *from, int32_t count) {
    PI_LOOP do {
#if PI_HELIUM
        vstrbq_s8(to, vldrbq_s8(from));
        to += 16;
        from += 16;
        count -= 16;
#elif PI_DSP
        int32_t a = pi_load(from);
        int32_t b = pi_load(from + 4);
        pi_store(to, a);
        pi_store(to + 4, b);
        to += 8;
        from += 8;
        count -= 8;
#else
        *to++ = *from++;
        count--;
#endif
    } while (count > 0);
}

/* Four runs of `count` bytes, from `from` plus 0, `second`, `third` and their sum, to places `pitch` apart. */
PI_INLINE void pi_copy_four_spilling(int8_t *to, int32_t pitch, const int8_t *from, int32_t second, int32_t third,
                                     int32_t count) {
#if PI_HELIUM
#define PI_MOVE(to, from) vstrbq_s8(to, vldrbq_s8(from))
#elif PI_DSP
#define PI_MOVE(to, from) pi_store(to, pi_load(from))
#else
#define PI_MOVE(to, from) *(to) = *(from)
#endif
    PI_LOOP do {
        PI_MOVE(to, from);
        PI_MOVE(to + pitch, from + second);
        PI_MOVE(to + 2 * pitch, from + third);
        PI_MOVE(to + 3 * pitch, from + third + second);
        to += PI_MOVE_BYTES;
        from += PI_MOVE_BYTES;
        count -= PI_MOVE_BYTES;
    } while (count > 0);
#undef PI_MOVE
}

PI_INLINE void pi_fill_spilling(int8_t *to, int32_t value, int32_t count) {
#if PI_HELIUM
    PI_LOOP for (; count > 0; count -= 16, to += 16) {
        vstrbq_s8(to, vdupq_n_s8((int8_t)value));
    }
#elif PI_DSP
    int32_t word = (int32_t)((uint8_t)value * 0x01010101u);
    PI_LOOP for (; count > 0; count -= 8, to += 8) {
        pi_store(to, word);
        pi_store(to + 4, word);
    }
#else
    pi_fill(to, value, count);
#endif
}

#endif
