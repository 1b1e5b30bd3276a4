/* What differs between a bare Cortex-M, the host, Arduino and Zephyr. */
#ifndef PLATFORM_H
#define PLATFORM_H

#include <stdint.h>

#include "meter.h"

/* Returns once a byte may have come, or the watchdog is due to be fed. */
void platform_sleep(void);
/* The CRC of the image as it is now. */
uint32_t platform_checksum(void);
/* The most bytes of stack that were ever in use; 0 if that is not known. */
uint32_t platform_stack_peak(void);

/* Filled in after linking: the image's CRC, its flash and RAM, and the library's share of each. In Arduino and
 * Zephyr, whose images are linked by others, they stay 0. */
enum { SEAL_WORDS = 5 };

/* Answers the host for ever. The platform calls it once the board is ready. */
__attribute__((noreturn)) void serve(void);
/* In a wearable image, this runs the monitor instead. */
__attribute__((noreturn)) void wear(void);

#endif
