/* Compilers emit calls to these even in freestanding code. Volatile keeps them from calling themselves. */
#include <stddef.h>
#include <stdint.h>

typedef uint32_t __attribute__((may_alias)) word;

void *memcpy(void *to, const void *from, size_t bytes)
{
    size_t i = 0;
    if (((uintptr_t)to | (uintptr_t)from) % 4 == 0) {
        for (; i + 4 <= bytes; i += 4) {
            *(volatile word *)((uint8_t *)to + i) = *(const word *)((const uint8_t *)from + i);
        }
    }
    for (; i < bytes; i++) ((volatile uint8_t *)to)[i] = ((const uint8_t *)from)[i];
    return to;
}

void *memmove(void *to, const void *from, size_t bytes)
{
    if ((uintptr_t)to <= (uintptr_t)from) return memcpy(to, from, bytes);
    while (bytes--) ((volatile uint8_t *)to)[bytes] = ((const uint8_t *)from)[bytes];
    return to;
}

void *memset(void *to, int value, size_t bytes)
{
    size_t i = 0;
    if ((uintptr_t)to % 4 == 0) {
        const uint32_t four_times = (uint8_t)value * 0x01010101u;
        for (; i + 4 <= bytes; i += 4) {
            *(volatile word *)((uint8_t *)to + i) = four_times;
        }
    }
    for (; i < bytes; i++) ((volatile uint8_t *)to)[i] = (uint8_t)value;
    return to;
}

/* Clang uses the names of Arm's run-time ABI, with a suffix for the alignment. */
#define ABI_FUNCTIONS(suffix)                                                                         \
    void __aeabi_memcpy##suffix(void *to, const void *from, size_t n) { memcpy(to, from, n); }   \
    void __aeabi_memmove##suffix(void *to, const void *from, size_t n) { memmove(to, from, n); } \
    void __aeabi_memset##suffix(void *to, size_t n, int value) { memset(to, value, n); }         \
    void __aeabi_memclr##suffix(void *to, size_t n) { memset(to, 0, n); }

ABI_FUNCTIONS()
ABI_FUNCTIONS(4)
ABI_FUNCTIONS(8)
