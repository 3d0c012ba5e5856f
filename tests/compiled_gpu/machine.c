/* The simulated GPU: threads that run one after another, on memory that checks each access.
 *
 * Running them in turn is faithful only if no thread touches a word that another writes. So each word has a shadow
 * that records who has used it, and any such sharing is reported as a race, in whichever order it happens.
 */

#include <stddef.h>

#include "machine.h"

/* These three types are mirrored in runner.py. */
enum Fault { NO_FAULT, OUT_OF_BOUNDS, MISALIGNED, WRITE_AFTER_WRITE, READ_AFTER_WRITE, WRITE_AFTER_READ };

typedef struct {
    /* Threads count from 1, so that 0 means none. */
    int32_t is_accessible, writer, reader;
} Shadow;

typedef struct {
    u64 start, words;
    Shadow *shadows;
} Allocation;

enum { SEVERAL_READERS = -1 };

static const Allocation *allocations;
static int allocation_count;
static int32_t running_thread;
static enum Fault first_fault;

static void report(enum Fault fault) {
    if (first_fault == NO_FAULT) first_fault = fault;
}

static int is_another_thread(int32_t thread) { return thread != 0 && thread != running_thread; }

/* Returns NULL, and reports why, if the word at this address must not be touched. */
static Shadow *shadow_of(u64 address) {
    if (address % sizeof(u64)) {
        report(MISALIGNED);
        return NULL;
    }
    for (const Allocation *each = allocations; each < allocations + allocation_count; each++) {
        /* An address below the start wraps around to a huge index. */
        u64 word = (address - each->start) / sizeof(u64);
        if (word < each->words && each->shadows[word].is_accessible) return &each->shadows[word];
    }
    report(OUT_OF_BOUNDS);
    return NULL;
}

u64 load(u64 address) {
    Shadow *shadow = shadow_of(address);
    if (!shadow) return UINT64_MAX;
    if (is_another_thread(shadow->writer)) report(READ_AFTER_WRITE);
    shadow->reader = is_another_thread(shadow->reader) ? SEVERAL_READERS : running_thread;
    return *(u64 *)address;
}

void store(u64 address, u64 bits) {
    Shadow *shadow = shadow_of(address);
    if (!shadow) return;
    if (is_another_thread(shadow->writer)) report(WRITE_AFTER_WRITE);
    if (is_another_thread(shadow->reader)) report(WRITE_AFTER_READ);
    shadow->writer = running_thread;
    *(u64 *)address = bits;
}

enum Fault launch(const Register *parameters, int blocks, int threads, const Allocation *given, int count) {
    allocations = given;
    allocation_count = count;
    first_fault = NO_FAULT;
    for (int block = 0; block < blocks; block++) {
        for (int thread = 0; thread < threads && first_fault == NO_FAULT; thread++) {
            running_thread = 1 + block * threads + thread;
            run_thread(parameters, thread, block, blocks);
        }
    }
    return first_fault;
}
