/* Counting the library's work, in instructions or in cycles. */
#ifndef METER_H
#define METER_H

#include <stdint.h>

enum unit { UNIT_NONE, UNIT_INSTRUCTIONS, UNIT_CYCLES };

void meter_init(void);
enum unit meter_unit(void);
void meter_start(void);
/* The work since meter_start, without the meter's own. */
uint32_t meter_stop(void);
/* Only where no board.toml gives the clock, as in Arduino and Zephyr. */
uint32_t meter_clock_hz(void);
/* SysTick's handler on a Cortex-M. */
void meter_tick(void);

#endif
