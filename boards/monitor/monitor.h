/* The monitor: from a converter's frames to an alarm, lights and a log. For research; not a medical device. */
#ifndef MONITOR_H
#define MONITOR_H

#ifdef __cplusplus
extern "C" {
#endif

#include "port.h"

/* With this much history, the log has at least half a minute of four channels before each event. */
enum { MONITOR_HISTORY_BYTES = 65536 };

typedef struct {
    uint32_t ticks_hz;  /* of port_ticks */
    uint32_t log_bytes; /* 0 for no log */
    uint8_t *history;   /* with a log, MONITOR_HISTORY_BYTES of RAM */
    uint32_t checksum;  /* of the image, if the platform knows it */
    bool damaged;       /* the image no longer has that checksum */
} monitor_platform;

void monitor_start(const monitor_platform *platform);
/* Does all that is due. Returns for how many milliseconds the platform should sleep before it calls again. */
uint32_t monitor_work(void);
/* Call this when DRDY falls, from an interrupt or from a thread that goes before monitor_work. */
void monitor_frame_ready(void);
/* The present state as a line for port_tell, for a phone that has just connected. */
const char *monitor_state_line(void);

#ifdef __cplusplus
}
#endif

#endif
