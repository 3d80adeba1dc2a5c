#include "sim/check/ledger.h"

#include <stdlib.h>
#include <string.h>

#include <tdxsim/abi/constants.h>

#include "mem/bits.h"

#define FAN_BITS   7U
#define FAN        (1U << FAN_BITS)
#define TOP_HEIGHT 5U /* Leaves have height 0. */

struct ledger_node {
    size_t users;
    union {
        struct ledger_node *children[FAN];
        struct loan loans[FAN];
    };
};

/* The bytes of memory that one slot of a node stands for. */
static uint64_t slot_bytes(unsigned height)
{
    return PAGE_BYTES << (height * FAN_BITS);
}

static unsigned slot_of(uint64_t pa, unsigned height)
{
    return pa / slot_bytes(height) % FAN;
}

static const struct loan *search(const struct ledger_node *node, unsigned height, uint64_t *pa,
                                 uint64_t end)
{
    for (unsigned slot = slot_of(*pa, height); slot < FAN && *pa < end; slot++) {
        uint64_t next = align_up(*pa + 1, slot_bytes(height));
        const struct loan *found = NULL;

        if (height == 0 && node->loans[slot].given)
            found = &node->loans[slot];
        else if (height > 0 && node->children[slot])
            found = search(node->children[slot], height - 1, pa, end);
        if (found)
            return found;
        *pa = next;
    }
    return NULL;
}

const struct loan *ledger_next(const struct ledger *ledger, uint64_t *pa, uint64_t end)
{
    *pa = align_down(*pa, PAGE_BYTES);
    return ledger->root ? search(ledger->root, TOP_HEIGHT, pa, min_u64(end, LEDGER_END)) : NULL;
}

const struct loan *ledger_find(const struct ledger *ledger, uint64_t pa)
{
    return ledger_next(ledger, &pa, pa + 1);
}

const struct loan *ledger_find_like(const struct ledger *ledger, const struct loan *like,
                                    uint64_t *pa)
{
    const struct loan *loan;

    for (*pa = 0; (loan = ledger_next(ledger, pa, LEDGER_END)); *pa += PAGE_BYTES) {
        if (loan_is_open(loan) && loan->gpa == like->gpa && loan->tdr == like->tdr &&
            loan->type == like->type && loan->level == like->level && loan->vm == like->vm)
            return loan;
    }
    return NULL;
}

const struct loan *ledger_find_gpa(const struct ledger *ledger, uint64_t tdr, uint64_t gpa,
                                   uint64_t *pa)
{
    return ledger_find_like(ledger, &(struct loan){.type = TDXSIM_PT_REG, .tdr = tdr, .gpa = gpa},
                            pa);
}

/* Makes `*link` a node that no other ledger uses. */
static struct ledger_node *own(struct ledger_node **link, unsigned height)
{
    struct ledger_node *old = *link;

    if (old && old->users == 1)
        return old;

    struct ledger_node *node = calloc(1, sizeof(*node));
    if (!node)
        return NULL;
    if (old) {
        memcpy(node, old, height ? offsetof(struct ledger_node, children[FAN]) : sizeof(*node));
        old->users--;
    }
    for (unsigned slot = 0; height > 0 && slot < FAN; slot++) {
        if (node->children[slot])
            node->children[slot]->users++;
    }
    node->users = 1;
    return *link = node;
}

struct loan *ledger_edit(struct ledger *ledger, uint64_t pa)
{
    struct ledger_node *node = own(&ledger->root, TOP_HEIGHT);

    for (unsigned height = TOP_HEIGHT; node && height > 0; height--)
        node = own(&node->children[slot_of(pa, height)], height - 1);
    return node ? &node->loans[slot_of(pa, 0)] : NULL;
}

struct ledger ledger_share(const struct ledger *ledger)
{
    if (ledger->root)
        ledger->root->users++;
    return *ledger;
}

static void release(struct ledger_node *node, unsigned height)
{
    if (!node || --node->users)
        return;
    for (unsigned slot = 0; height > 0 && slot < FAN; slot++)
        release(node->children[slot], height - 1);
    free(node);
}

void ledger_clear(struct ledger *ledger)
{
    release(ledger->root, TOP_HEIGHT);
    ledger->root = NULL;
}
