// A sketch that yields has standard input and output as its Serial. For one that uses pins and SPI, they lead to a
// test that plays the converter: each line has the time in microseconds, and "spi" and "wait" get an answer.
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "SPI.h"

SPIClass SPI;
SerialClass Serial;
static void (*on_ready)();
static unsigned long now;
static uint8_t received[256];
static int received_bytes, taken_bytes;

void yield()
{
    if (Serial.available()) return;
    taken_bytes = 0;
    received_bytes = (int)read(STDIN_FILENO, received, sizeof received);
    if (received_bytes <= 0) exit(0);
}

int SerialClass::available() { return received_bytes - taken_bytes; }
int SerialClass::read() { return received[taken_bytes++]; }
void SerialClass::write(const uint8_t *bytes, size_t count) { if (::write(STDOUT_FILENO, bytes, count) < 0) exit(0); }
unsigned long micros() { return ++now; }
void delayMicroseconds(unsigned microseconds) { now += microseconds; }
void digitalWrite(int pin, int level) { printf("%lu pin %d %d\n", now, pin, level); }
void attachInterrupt(int, void (*handler)(), int) { on_ready = handler; }

static unsigned long answer()
{
    unsigned long value;
    fflush(stdout);
    if (scanf("%lu", &value) != 1) exit(0);
    return value;
}

void SPIClass::transfer(void *buffer, size_t count)
{
    uint8_t *bytes = (uint8_t *)buffer;
    printf("%lu spi", now);
    for (size_t i = 0; i < count; i++) printf(" %d", bytes[i]);
    printf("\n");
    for (size_t i = 0; i < count; i++) bytes[i] = (uint8_t)answer();
    now += 2 * count;
}

// The answer is the time at which DRDY next falls, or 0 if it does not before the end.
void delay(unsigned long milliseconds)
{
    const unsigned long end = now + 1000 * milliseconds;
    for (;;) {
        printf("%lu wait\n", end);
        const unsigned long ready = answer();
        if (!ready) break;
        if (ready > now) now = ready;
        on_ready();
    }
    if (end > now) now = end;
}

int main()
{
    setup();
    for (;;) loop();
}
