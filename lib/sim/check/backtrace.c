#include "sim/check/backtrace.h"

#include <string.h>

#include "mem/bits.h"

#define MAX_RAW_PLACES (4 * BACKTRACE_MAX_PLACES)
#define API_PREFIX     "tdxsim_"
#define OWN_PATH       "sim/check/backtrace.c"

/* Whether a signal handler returns here: "mov $15, %rax; syscall". */
static bool is_sigreturn(const struct symbol *symbol, const void *code)
{
    static const uint8_t sigreturn[] = {0x48, 0xc7, 0xc0, 0x0f, 0, 0, 0, 0x0f, 0x05};

    return symbol && symbol->in_libc && memcmp(code, sigreturn, sizeof(sigreturn)) == 0;
}

/* A return address lies just past its call, but a signal interrupts at the instruction itself. */
static const struct symbol *symbol_at(struct symbols *symbols, const struct site *site,
                                      unsigned depth, const struct symbol *inner)
{
    bool exact = depth > 0 && is_sigreturn(inner, site->returns[depth - 1]);

    return symbols_want(symbols, (uintptr_t)site->returns[depth] - !exact);
}

void backtrace_prepare(struct symbols *symbols, const struct site *site)
{
    const struct symbol *symbol = NULL;

    for (unsigned depth = 0; depth < site->depth; depth++)
        symbol = symbol_at(symbols, site, depth, symbol);
}

static bool is_in_library(const struct tdxsim_place *place)
{
    size_t lib_length = strlen(__FILE__) - strlen(OWN_PATH);

    return strstr(place->object, "/libtdxsim.so") || strstr(place->file, "/include/tdxsim/") ||
           (lib_length && strncmp(place->file, __FILE__, lib_length) == 0);
}

static bool could_be_in_library(const struct tdxsim_place *place)
{
    static const char *const layers[] = {"lib/sim/", "lib/vmm/",   "lib/seam/", "lib/module/",
                                         "lib/cpu/", "lib/mktme/", "lib/mem/"};

    for (size_t i = 0; i < COUNT_OF(layers); i++) {
        if (strstr(place->file, layers[i]))
            return true;
    }
    return !place->line;
}

/*
 * Linked statically, and stripped or built by a compiler cache, the library shows only by its API's
 * names. What such a function called is ours too, up to a frame that is plainly the program's.
 */
static void mark_by_name(const struct tdxsim_place *places, bool *ours, size_t count)
{
    bool inside = false;

    for (size_t i = count; i-- > 0;) {
        inside = could_be_in_library(&places[i]) &&
                 (inside || strncmp(places[i].function, API_PREFIX, strlen(API_PREFIX)) == 0);
        ours[i] |= inside;
    }
}

size_t backtrace_places(struct symbols *symbols, const struct site *site,
                        struct tdxsim_place places[BACKTRACE_MAX_PLACES])
{
    struct tdxsim_place raw[MAX_RAW_PLACES];
    bool ours[MAX_RAW_PLACES];
    const struct symbol *symbol = NULL;
    size_t raw_count = 0;
    size_t count = 0;

    if (site->trace) {
        places[0] = (struct tdxsim_place){"", site->trace, "", .line = site->line};
        return 1;
    }
    for (unsigned depth = 0; depth < site->depth; depth++) {
        symbol = symbol_at(symbols, site, depth, symbol);
        for (unsigned i = 0; symbol && i < symbol->place_count && raw_count < MAX_RAW_PLACES; i++) {
            ours[raw_count] = symbol->in_libc || is_in_library(&symbol->places[i]);
            raw[raw_count++] = symbol->places[i];
        }
    }
    mark_by_name(raw, ours, raw_count);

    for (size_t i = 0; i < raw_count && count < BACKTRACE_MAX_PLACES; i++) {
        if (!ours[i])
            places[count++] = raw[i];
        if (strcmp(raw[i].function, "main") == 0)
            break;
    }
    return count;
}
