/* The device's check of each electrode's contact over many frames, for long recordings on the host. */
#include "pi_contact.h"

_Static_assert(sizeof(pi_contact) == 44, "contact.py allots eleven words to an input");

PI_EXPORT void judge_frames(const pi_contact_plan *shared_plan, int electrodes, pi_contact *state,
                            const int32_t *counts, int64_t frames, bool *gone)
{
    const pi_contact_plan plan = *shared_plan;
    for (int64_t i = 0; i < frames; i++) {
        for (int e = 0; e < electrodes; e++) {
            *gone++ = pi_judge(&plan, &state[e], *counts++);
        }
    }
}
