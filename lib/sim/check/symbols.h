/* From addresses in this process to functions and source lines. */
#ifndef SIM_CHECK_SYMBOLS_H
#define SIM_CHECK_SYMBOLS_H

#include <tdxsim/check.h>

#define SYMBOL_MAX_PLACES 8U

/* What is known of one instruction: its function, and before it any that were inlined there. */
struct symbol {
    struct symbol *next;
    uintptr_t address;
    bool looked_up;
    bool in_libc;
    unsigned place_count;
    struct tdxsim_place places[SYMBOL_MAX_PLACES];
    char *object;
    char *strings;
    char *outermost; /* The function's name, if addr2line did not give it. */
};

/* Zero is empty. It keeps every answer, since each look-up starts a process. */
struct symbols {
    struct symbol *known;
};

/* Adds an address to those that symbols_look_up() is to name. NULL if memory is short. */
const struct symbol *symbols_want(struct symbols *symbols, uintptr_t address);
void symbols_look_up(struct symbols *symbols);
void symbols_free(struct symbols *symbols);

#endif
