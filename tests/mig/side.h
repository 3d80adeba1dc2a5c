/* One end of a migration, and the leaves as functions between it and bundles in transit. */
#ifndef MIG_SIDE_H
#define MIG_SIDE_H

#include "mig/machine.h"

#define MAX_STREAMS 3U
#define MAX_ENTRIES 300U /* Enough to need the second MAC list. */

/* A service TD's hold on its target. */
struct binding {
    const struct raw_td *service;
    uint64_t handle;
    uint64_t uuid[4];
};

/* What travels. */
struct bundle {
    struct tdxsim_mbmd mbmd;
    unsigned count; /* Of entries, or of pages of state. */
    uint64_t entries[MAX_ENTRIES];
    uint64_t attrs[MAX_ENTRIES];
    uint8_t macs[MAX_ENTRIES][TDXSIM_MIG_MAC_SIZE];
    bool has_page[MAX_ENTRIES];
    uint8_t pages[MAX_ENTRIES][PAGE];
};

/* The shared pages of one stream. Stream n is driven from LP n. */
struct lane {
    uint64_t mbmd, gpa_list, buffer_list, mac_list[2], attr_list, new_page_list;
    uint64_t buffers[MAX_ENTRIES];
    uint64_t new_pages[MAX_ENTRIES]; /* What the next import offers. */
    unsigned resumptions;
};

struct side {
    struct host host;
    struct raw_td td;
    struct raw_td migtd;
    struct binding binding;
    struct lane lanes[MAX_STREAMS];
    bool interrupted; /* An interrupt is pending during every call, which is resumed to its end. */
};

/* ---- Service TDs ---- */

struct raw_td service_td_create(struct host *host, unsigned pages);
uint64_t service_td_bind(const struct raw_td *target, const struct raw_td *service,
                         uint64_t attributes, struct binding *binding);

/* The registers of TDG.SERVTD.RD; TDG.SERVTD.WR needs another RAX, and R8. */
struct tdxsim_regs binding_call(const struct binding *binding, uint64_t field);
void binding_get_key(const struct binding *binding, uint64_t key[4]);
void binding_set_key(const struct binding *binding, const uint64_t key[4]);

/* ---- Leaves. Each returns the status. ---- */

/* Makes a call on the stream's LP, and resumes it for as long as it is interrupted. */
uint64_t side_call(struct side *side, unsigned stream, struct tdxsim_regs *regs);

/* `target` is a TDR or a TDVPR. */
uint64_t side_export_state(struct side *side, uint64_t leaf, uint64_t target,
                           struct bundle *bundle);
uint64_t side_import_state(struct side *side, uint64_t leaf, uint64_t target,
                           const struct bundle *bundle);

/* The operands of the last two, with the shared pages filled in. */
struct tdxsim_regs export_state_call(struct side *side, uint64_t leaf, uint64_t target);
struct tdxsim_regs import_state_call(struct side *side, uint64_t leaf, uint64_t target,
                                     const struct bundle *bundle);

/* TDH.EXPORT.TRACK or TDH.IMPORT.ABORT; and TDH.IMPORT.TRACK or TDH.EXPORT.ABORT. */
uint64_t make_token(struct side *side, uint64_t leaf, uint64_t flags, struct bundle *token);
uint64_t take_token(struct side *side, uint64_t leaf, const struct bundle *token);

/* Sets up a GPA list that asks for `op` on `count` pages from `first`. */
struct bundle *list_pages(struct bundle *bundle, enum tdxsim_gpa_op op, unsigned first,
                          unsigned count);

/* TDH.EXPORT.BLOCKW or TDH.EXPORT.RESTORE. The list comes back in the bundle. */
uint64_t run_list(struct side *side, uint64_t leaf, struct bundle *list);

uint64_t side_export_mem(struct side *side, unsigned stream, struct bundle *bundle);

/* Offers a fresh page for every entry. */
uint64_t side_import_mem(struct side *side, const struct bundle *bundle);

/* Its parts: the offer, and the operands with the shared pages filled in. */
void offer_pages(struct side *side, unsigned stream, unsigned count);
struct tdxsim_regs import_mem_call(struct side *side, unsigned stream, const struct bundle *bundle);

/* An entry of a list in shared memory. */
uint64_t list_entry(const struct side *side, uint64_t list, unsigned index);

#endif
