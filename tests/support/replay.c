/* Pushes raw frames from standard input in uneven chunks, and prints a line for each decision.
 * Arguments: the second of the day or -1, then one auxiliary value for each decision. */
#include <stdio.h>
#include <stdlib.h>

#include "preictal.h"

int main(int argc, char **argv)
{
    static int16_t frames[97 * PREICTAL_CHANNELS];
    preictal_decision decision;
    size_t count, chunk = 1;
    int argument = 2;
    preictal_init();
    if (atoi(argv[1]) >= 0) preictal_set_clock((uint32_t)atoi(argv[1]));
    if (argument < argc) preictal_set_auxiliary(0, (int16_t)atoi(argv[argument++]));
    while ((count = fread(frames, 2 * PREICTAL_CHANNELS, chunk = chunk * 5 % 97, stdin)) > 0) {
        for (size_t done = 0; done < count;) {
            done += preictal_push(frames + done * PREICTAL_CHANNELS, count - done);
            while (preictal_read(&decision)) {
                printf("%u %d %d %d %d %d %d", (unsigned)decision.index, decision.score, decision.uncertainty,
                       decision.state, decision.active, decision.alarm, decision.fault);
                for (int c = 0; c < PREICTAL_CHANNELS; c++) printf(" %d", PREICTAL_IS_MUTED(decision, c));
                for (int i = 0; i < PREICTAL_LOGITS; i++) printf(" %d", decision.logits[i]);
                printf("\n");
                if (argument < argc) preictal_set_auxiliary(0, (int16_t)atoi(argv[argument++]));
            }
        }
    }
    return 0;
}
