/* One or more converters of TI's ADS129x family, as a stream of frames that keeps time whatever they do. */
#ifndef CONVERTER_H
#define CONVERTER_H

#include <stddef.h>
#include <stdint.h>

/* Why the monitor cannot see. The log stores these numbers. */
enum cause {
    CAUSE_NONE,
    CAUSE_STARTING,
    CAUSE_ABSENT,     /* no converter answers */
    CAUSE_OTHER_CHIP, /* it is of another family, or has too few inputs */
    CAUSE_SETTINGS,   /* it does not take its settings */
    CAUSE_STALLED,    /* it makes no frames */
    CAUSE_UPSET,      /* it has lost its settings, as after a reset, or its frames are garbled */
    CAUSE_ELECTRODES,
    CAUSE_DAMAGED_IMAGE
};

void converter_start(uint32_t ticks_hz);
/* Sets the converter up, step by step, and again whenever it fails. Meanwhile the frames are missing ones. */
void converter_tend(void);
enum cause converter_trouble(void);

size_t converter_waiting(void);
/* The oldest frames that wait. `count` is how many of them lie side by side. */
const int32_t *converter_frames(size_t *count);
void converter_release(size_t count);

/* Frames that a running converter made, and that were not read in time or were garbled. */
uint32_t converter_lost_frames(void);
/* A bit for each electrode that lead-off detection finds off the skin. */
uint32_t converter_leads_off(void);

#endif
