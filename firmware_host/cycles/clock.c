/* Unicorn's hook that counts a Cortex-M4's cycles: the timings of its Technical Reference Manual, and the
 * wait states of a flash behind two caches.
 *
 *   arithmetic, with multiplications         1
 *   a division                               7, the middle of the manual's 2 to 12
 *   a load of one value                      2; but 1 straight after another load, unless its address needs that value
 *   a store of one value                     1, or 2 with an index register
 *   a load or store of N words               1 + N
 *   an address that was only just computed   1 more
 *   an unaligned access                      1 more, or 2 for a word at an odd address
 *   a taken branch                           2 more, the middle of the manual's 1 to 3; 3 more for a load of the PC
 *   a table branch                           6
 *   a 32-bit instruction across two words    1 more if a branch leads to it, and 1 more for a run of three or more
 *
 * The manual says that alignment changes a branch's cost and can hinder pipelining, but gives no numbers. Those in the
 * last row are others' measurements of a Cortex-M4: https://compendium.i-0.nl/docs/instruction-alignment/rules
 *
 * Each line of flash that is read, for code or for constants, costs the wait states unless a cache holds it. With
 * `prefetch`, the next line of code is read while the present one runs.
 *
 * Addresses are worked out from the registers, since a hook on memory makes Unicorn 2.1 misread IT blocks. */
#include <stdbool.h>
#include <stdint.h>

enum { REFILL = 2, DIVISION = 7, TABLE_BRANCH = 4, STALLING_RUN = 3, NONE = 16, PC = 15, SP = 13 };

/* It keeps the `size` lines that were used last. `used` tells when for each line of the flash, or is 0. */
typedef struct {
    uint64_t *used;
    uint32_t *lines;
    uint32_t size;
} cache;

typedef struct {
    uint64_t instructions, cycles, waits, limit;
    int (*stop)(void *engine);
    int (*read_register)(void *engine, int name, void *value);
    const uint16_t *flash;
    void *engine;
    int registers[15];
    uint32_t origin, flash_bytes, wait_states, line_bits, prefetch;
    cache code, data;
    uint64_t uses, fetched_at;
    uint32_t at, next, line, block_end;
    uint32_t loaded, computed; /* the register that the last instruction gave a value in that way, or NONE */
    uint32_t straddling;       /* how many 32-bit instructions in a row have lain across two words */
} clock;

/* Whether the cache held this line. It does afterwards. */
static bool holds(clock *c, cache *in, uint32_t line)
{
    if (!in->size) return false;
    const bool held = in->used[line];
    if (!held) {
        uint32_t *oldest = in->lines;
        for (uint32_t *entry = oldest; entry < in->lines + in->size; entry++) {
            if (in->used[*entry] < in->used[*oldest]) oldest = entry;
        }
        in->used[*oldest] = 0;
        *oldest = line;
    }
    in->used[line] = ++c->uses;
    return held;
}

static void wait(clock *c, uint64_t cycles)
{
    c->cycles += cycles;
    c->waits += cycles;
}

/* Reads code at this offset into the flash. */
static void fetch(clock *c, uint32_t offset)
{
    const uint32_t line = offset >> c->line_bits;
    if (line == c->line) return;
    if (!holds(c, &c->code, line)) {
        const uint64_t ready = c->fetched_at + c->wait_states + 1;
        if (!c->prefetch || line != c->line + 1) {
            wait(c, c->wait_states);
        } else if (ready > c->cycles) {
            wait(c, ready - c->cycles);
        }
    }
    c->line = line;
    c->fetched_at = c->cycles;
}

static uint32_t ones(uint32_t bits)
{
    uint32_t count = 0;
    for (; bits; bits &= bits - 1) {
        count++;
    }
    return count;
}

/* The bytes of the instruction at this offset. */
static uint32_t length(const clock *c, uint32_t offset)
{
    return offset < c->flash_bytes && c->flash[offset / 2] >= 0xE800 ? 4 : 2;
}

static uint32_t value_of(const clock *c, uint32_t number)
{
    uint32_t value = 0;
    if (number == PC) return (c->origin + c->at + 4) & ~3u;
    c->read_register(c->engine, c->registers[number], &value);
    return value;
}

/* Reads data, which waits only if it lies in the flash. */
static void touch(clock *c, uint32_t address, uint32_t bytes)
{
    const uint32_t offset = address - c->origin;
    if (offset >= c->flash_bytes || bytes > c->flash_bytes - offset) return;
    for (uint32_t line = offset >> c->line_bits; line <= (offset + bytes - 1) >> c->line_bits; line++) {
        if (!holds(c, &c->data, line)) wait(c, c->wait_states);
    }
}

/* LDM, STM, LDRD and STRD, from `offset` bytes past the base. */
static uint32_t several(clock *c, uint32_t base, uint32_t offset, uint32_t words)
{
    if (base != SP) touch(c, value_of(c, base) + offset, 4 * words);
    return (base == c->computed) + 1 + words;
}

typedef struct {
    bool load;
    uint32_t bytes, target, base, index, offset; /* with an index, the offset is its shift */
} transfer;

/* A single load or store overlaps with a load just before it, unless its address needs what that loaded.
 * The bus splits an unaligned access into two, and a word at an odd address into three. An address that was only
 * just computed takes a cycle more. */
static uint32_t single(clock *c, uint32_t before, transfer t)
{
    const uint32_t address = value_of(c, t.base) + (t.index == NONE ? t.offset : value_of(c, t.index) << t.offset);
    uint32_t split = 0;
    if (address & (t.bytes - 1)) split = t.bytes == 4 && address & 1 ? 2 : 1;
    const uint32_t delay = split + (c->computed != NONE && (c->computed == t.base || c->computed == t.index));
    const bool overlaps = before != NONE && before != t.base && before != t.index;
    touch(c, address, t.bytes);
    if (!t.load) return delay + (t.index == NONE || overlaps ? 1 : 2);
    if (t.target == PC) return delay + 3;
    c->loaded = t.target;
    return delay + (overlaps ? 1 : 2);
}

/* The cycles of the 16-bit instruction `h`. `before` is the register that the one before it loaded. */
static uint32_t narrow(clock *c, uint32_t h, uint32_t before)
{
    static const uint8_t INDEXED_BYTES[] = {4, 2, 1, 1, 4, 2, 1, 2};
    static const uint8_t OFFSET_BYTES[] = {4, 1, 2};
    const uint32_t group = h >> 12;
    const uint32_t target = h & 7;
    const uint32_t base = h >> 3 & 7;
    const uint32_t kind = h >> 9 & 7;
    const bool load = h & 0x800;
    /* A word at an offset from PC or SP; a value at an index register; and a value at an offset. */
    if (h >> 11 == 0x09 || group == 0x9) {
        return single(c, before, (transfer){load, 4, h >> 8 & 7, group == 0x9 ? SP : PC, NONE, 4 * (h & 255)});
    }
    if (group == 0x5) {
        return single(c, before, (transfer){kind > 2, INDEXED_BYTES[kind], target, base, h >> 6 & 7, 0});
    }
    if (group >= 0x6 && group <= 0x8) {
        const uint32_t bytes = OFFSET_BYTES[group - 0x6];
        return single(c, before, (transfer){load, bytes, target, base, NONE, bytes * (h >> 6 & 31)});
    }
    if ((h & 0xF600) == 0xB400) return several(c, SP, 0, ones(h & 0x1FF)); /* PUSH and POP */
    if (group == 0xC) return several(c, h >> 8 & 7, 0, ones(h & 255)); /* LDM and STM */
    if (h >> 8 == 0xBF && h & 15) { /* IT */
        c->block_end = c->next;
        for (uint32_t mask = h & 15; mask; mask = mask << 1 & 15) {
            c->block_end += length(c, c->block_end);
        }
    }
    return 1;
}

/* The same for the 32-bit instruction whose halves are `h` and `low`. */
static uint32_t wide(clock *c, uint32_t h, uint32_t low, uint32_t before)
{
    const uint32_t base = h & 15;
    const uint32_t up = h & 0x80;
    if ((h & 0xFE40) == 0xE800) return several(c, base, up ? 0 : -4 * ones(low), ones(low)); /* LDM and STM */
    if ((h & 0xFE40) == 0xE840) {
        if ((h & 0xFFF0) == 0xE8D0 && (low & 0xFFE0) == 0xF000) return TABLE_BRANCH; /* before its refill */
        if (!(h & 0x120)) return 2; /* the exclusives */
        const uint32_t distance = h & 0x100 ? 4 * (low & 255) : 0; /* none if the base moves afterwards */
        return several(c, base, up ? distance : -distance, 2);     /* LDRD and STRD */
    }
    if ((h & 0xFE00) == 0xF800) { /* a load or store of one value */
        transfer t = {h & 0x10, 1u << (h >> 5 & 3), low >> 12, base, NONE, 0};
        if (up || base == PC) {
            t.offset = up ? low & 0xFFF : -(low & 0xFFF);
        } else if (low & 0x800) {
            const uint32_t distance = low & 0x400 ? low & 255 : 0;
            t.offset = low & 0x200 ? distance : -distance;
        } else {
            t.index = low & 15;
            t.offset = low >> 4 & 3;
        }
        return single(c, before, t);
    }
    return (h & 0xFFD0) == 0xFB90 ? DIVISION : 1;
}

/* The register that an arithmetic instruction writes, or NONE. */
static uint32_t result_of(uint32_t h, uint32_t low)
{
    if (h >= 0xE800) {
        const bool immediate = h >> 11 == 0x1E && !(low & 0x8000);
        const bool shifted = h >> 9 == 0x75;
        const bool other = h >> 9 == 0x7D;
        return (immediate || shifted || other) && (low >> 8 & 15) != PC ? low >> 8 & 15 : NONE;
    }
    const uint32_t operation = h >> 6 & 15;
    const bool compares = operation == 8 || operation == 10 || operation == 11;
    if (h < 0x2000 || h >> 8 == 0xB2 || (h >> 10 == 0x10 && !compares)) return h & 7;
    if ((h < 0x4000 && h >> 11 != 0x05) || h >> 12 == 0xA) return h >> 8 & 7;
    return h >> 8 == 0x44 || h >> 8 == 0x46 ? (h & 7) | (h >> 4 & 8) : NONE;
}

PI_EXPORT void on_instruction(void *engine, uint64_t address, uint32_t size, clock *c)
{
    const uint32_t offset = (uint32_t)address - c->origin;
    if (offset >= c->flash_bytes) return;
    /* Unicorn passes over the instructions of an IT block whose condition fails. Each takes a cycle. */
    while (c->next < offset && offset <= c->block_end) {
        c->next += length(c, c->next);
        c->instructions++;
        c->cycles++;
    }
    /* Code is fetched a word at a time. An instruction across two words delays a branch to it, and so does a run. */
    const bool straddles = size == 4 && offset & 2;
    if (offset != c->next) {
        c->cycles += REFILL + straddles;
        c->block_end = c->straddling = 0;
    }
    c->straddling = straddles ? c->straddling + 1 : 0;
    if (c->straddling == STALLING_RUN) c->cycles++;
    fetch(c, offset);
    fetch(c, offset + size - 1);
    c->engine = engine;
    c->at = offset;
    c->next = offset + size;
    const uint32_t before = c->loaded;
    const uint32_t h = c->flash[offset / 2];
    const uint32_t low = c->flash[offset / 2 + 1];
    c->loaded = NONE;
    c->cycles += size == 2 ? narrow(c, h, before) : wide(c, h, low, before);
    c->computed = result_of(h, low);
    if (++c->instructions >= c->limit) c->stop(engine);
}
