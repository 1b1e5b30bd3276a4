/* What goes into the log: notes of events and faults, and the EEG round each event. Time is in the model's frames. */
#ifndef RECORDER_H
#define RECORDER_H

#include "flash_log.h"

/* Without room for a log, all the other calls do nothing. */
bool recorder_start(uint32_t log_bytes, uint8_t *history);
/* Every frame of the model's samples, in order. */
void recorder_take(const int16_t *frames, size_t count);
void recorder_note(enum record_kind kind, uint32_t frame, uint32_t value);
/* Logs the EEG that is held, and all that follows until this frame. */
void recorder_keep_until(uint32_t frame);
/* Logs a little EEG round this moment, apart from the events' own. It does so only now and then, to spare the flash. */
void recorder_keep_fault(void);
/* Takes one short step of writing. Returns false if there was nothing to write. */
bool recorder_work(void);
/* Notes that had no room in RAM, and records that the flash would not hold. */
uint32_t recorder_dropped(void);

#endif
