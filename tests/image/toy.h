/* A platform that runs toy_module.S, and the steps of a module that the tests build from it. */
#ifndef IMAGE_TOY_H
#define IMAGE_TOY_H

#include <tdxsim/image.h>

#include "image/toy_leaves.h"
#include "mem/bits.h"
#include "seam/image/sysinfo.h"
#include "support/support.h"

/* Where the loader put things for one LP. */
struct toy_places {
    uint64_t rsp;
    uint64_t sysinfo;
    uint64_t local;
    uint64_t entry;
    uint64_t relocated_entry;
};

/* `image` may be NULL. */
struct tdxsim *toy_create(struct tdxsim_image *image);

/* The bytes of the ELF, for the caller to free. */
uint8_t *toy_file(size_t *size);

/* Each of these must complete without an exception. */
struct tdxsim_regs toy_call(struct tdxsim *sim, unsigned lp, uint64_t leaf, uint64_t rcx,
                            uint64_t rdx);
struct toy_places toy_where(struct tdxsim *sim, unsigned lp);
uint64_t toy_load(struct tdxsim *sim, unsigned lp, uint64_t address);
void toy_store(struct tdxsim *sim, unsigned lp, uint64_t address, uint64_t value);
struct sysinfo_table toy_sysinfo(struct tdxsim *sim);

/* Writes the entry of a keyhole of LP 0, and returns the keyhole's address. */
uint64_t toy_map(struct tdxsim *sim, unsigned keyhole, uint64_t entry);

#endif
