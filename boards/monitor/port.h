/* All that the monitor asks of a platform: SPI, pins, time and storage. */
#ifndef PORT_H
#define PORT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* SPI in mode 1, high bit first, at 4 MHz or less. These three are also called from monitor_frame_ready. */
void port_select(int chip, bool selected);
/* Sends the bytes, and replaces each with the one that came back. */
void port_transfer(uint8_t *bytes, size_t count);
void port_pause_us(unsigned microseconds);

enum port_output { PORT_ALARM, PORT_ALARM_LIGHT, PORT_WATCHING_LIGHT, PORT_BLIND_LIGHT, PORT_OUTPUTS };
void port_set(enum port_output output, bool on);
bool port_button_down(void);
/* A line of text for the wearer's phone, of at most 20 bytes. A port without a radio ignores it. */
void port_tell(const char *line);

/* A counter that wraps at 32 bits, runs in sleep too, and steps at least 30,000 times a second. */
uint32_t port_ticks(void);
void board_feed_watchdog(void);

/* The log's flash. Offsets and sizes are multiples of 8, and the data is aligned to 4. No call may hold
 * monitor_frame_ready up for more than 2.5 ms, or frames are lost. */
enum { PORT_PAGE_BYTES = 4096 };
void port_log_read(uint32_t offset, void *to, size_t bytes);
void port_log_write(uint32_t offset, const uint32_t *from, size_t bytes);
/* Called with slices from 0 on, until it returns true: then the page is erased. */
bool port_log_erase(uint32_t offset, unsigned slice);

/* The serial line, over which `preictal log` fetches the log. The port passes each byte to link_receive. */
void board_send(uint8_t byte);
void link_receive(uint8_t byte);

#endif
