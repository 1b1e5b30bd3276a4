#pragma once
#include "Arduino.h"

enum { SPI_MODE1 = 1 };
struct SPISettings {
    SPISettings(unsigned long, int, int) {}
};
extern struct SPIClass {
    void begin() {}
    void beginTransaction(SPISettings) {}
    void transfer(void *bytes, size_t count);
} SPI;
