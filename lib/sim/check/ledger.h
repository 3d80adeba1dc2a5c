/*
 * The ledger: a record for each 4 KiB page that the module has, or has given back and the host has
 * yet to clean. It is a radix tree whose nodes are copied on write, so a snapshot of it is free.
 */
#ifndef SIM_CHECK_LEDGER_H
#define SIM_CHECK_LEDGER_H

#include <tdxsim/base.h>

#define LEDGER_END (UINT64_C(1) << 52)

struct site;
struct ledger_node;

/* All zero for a page of which there is nothing to say. */
struct loan {
    const struct site *given;
    const struct site *returned; /* NULL while the module has the page. */
    uint64_t tdr;                /* 0 for a page of the module's own. */
    uint64_t gpa;                /* Of a guest's page; or the first that a table maps. */
    uint64_t dirty_packages;     /* Once returned: those that have not written it back. */
    uint64_t private_lines;      /* Once returned: those that have not been cleared. */
    uint16_t keyid;              /* The one that it is written under, or 0 if that is not known. */
    uint16_t td_keyid;           /* Of a TDR: its TD's, until that is freed. */
    uint8_t type;                /* TDXSIM_PT_ */
    uint8_t level;               /* Of a table: that of the entry which points to it. */
    uint8_t vm;                  /* Of a table. */
    bool leak_reported;
};

/* Zero is empty. */
struct ledger {
    struct ledger_node *root;
};

static inline bool loan_is_open(const struct loan *loan)
{
    return loan && loan->given && !loan->returned;
}

/* The first record of a page from `*pa` up to `end`, with its address in `*pa`; or NULL. */
const struct loan *ledger_next(const struct ledger *ledger, uint64_t *pa, uint64_t end);
const struct loan *ledger_find(const struct ledger *ledger, uint64_t pa);

/* The open loan of a TD's table, or its guest page, by what `like` says it maps; or NULL. */
const struct loan *ledger_find_like(const struct ledger *ledger, const struct loan *like,
                                    uint64_t *pa);
const struct loan *ledger_find_gpa(const struct ledger *ledger, uint64_t tdr, uint64_t gpa,
                                   uint64_t *pa);

/* The page's record, to change; NULL if memory is short. Earlier pointers may go stale. */
struct loan *ledger_edit(struct ledger *ledger, uint64_t pa);

/* A ledger with the same records, that later changes to either leave alone. */
struct ledger ledger_share(const struct ledger *ledger);
void ledger_clear(struct ledger *ledger);

#endif
