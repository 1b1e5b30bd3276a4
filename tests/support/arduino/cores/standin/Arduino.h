#pragma once
#include <stddef.h>
#include <stdint.h>

#define F_CPU 48000000
enum { LOW, HIGH, OUTPUT = 1, INPUT_PULLUP = 2, FALLING = 2, MSBFIRST = 1 };
// The pins of a MKR Zero, unless the build has others.
#ifndef STANDIN_MOSI
#define STANDIN_MOSI 8
#endif
static const uint8_t MOSI = STANDIN_MOSI, SCK = 9, MISO = 10, A3 = 18, A4 = 19, A5 = 20;

inline void pinMode(int, int) {}
inline int digitalRead(int) { return HIGH; }
inline int digitalPinToInterrupt(int pin) { return pin; }
void digitalWrite(int pin, int level);
void attachInterrupt(int interrupt, void (*handler)(), int mode);
unsigned long micros();
inline unsigned long millis() { return micros() / 1000; }
void delay(unsigned long milliseconds);
void delayMicroseconds(unsigned microseconds);
void yield();
void setup();
void loop();

extern struct SerialClass {
    void begin(unsigned long) {}
    int available();
    int read();
    void write(uint8_t) {}
    void write(const uint8_t *bytes, size_t count);
} Serial;
