/* Clamping int8 values in place. Few layers need more than saturation, so kernels leave it to this pass. */
#ifndef PI_CLAMP_H
#define PI_CLAMP_H

#include "pi_base.h"

PI_INLINE void pi_clamp_bytes(int8_t *values, int32_t count, int32_t low, int32_t high) {
    if (high - low == 255) return;
#if PI_HELIUM
    PI_LOOP for (; count > 0; count -= 16, values += 16) {
        const mve_pred16_t live = vctp8q((uint32_t)count);
        const int8x16_t raised = vmaxq_s8(vldrbq_z_s8(values, live), vdupq_n_s8((int8_t)low));
        vstrbq_p_s8(values, vminq_s8(raised, vdupq_n_s8((int8_t)high)), live);
    }
#else
    PI_LOOP for (; count > 0; count--, values++) {
        *values = (int8_t)pi_clamp(*values, low, high);
    }
#endif
}

#endif
