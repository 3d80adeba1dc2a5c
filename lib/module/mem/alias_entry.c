/* The attributes of an L2 entry, and how blocking parks them. */
#include "module/mem/alias_entry.h"

#define ALIAS_BLOCKED_PAGE (SEPTE_RAM | EPT_LEAF | SEPTE_BLOCKED)

/* What each kind of blocking withholds. */
#define WRITE_ATTRS  (GPA_ATTR_W | GPA_ATTR_PWA)
#define OTHER_ATTRS  (GPA_ATTR_R | GPA_ATTR_XS | GPA_ATTR_XU)
#define ACCESS_ATTRS (WRITE_ATTRS | OTHER_ATTRS)
#define ALL_ATTRS    (ACCESS_ATTRS | GPA_ATTR_VGP | GPA_ATTR_SSS | GPA_ATTR_SVE)

enum place {
    IN_FORCE,
    PARKED,
};

/* Three of the parking places are the memory type, which only a present entry needs. */
static const struct {
    uint16_t attr;
    uint64_t bit[2];
} attr_bits[] = {
    {GPA_ATTR_R, {EPT_READ, BIT(3)}},
    {GPA_ATTR_W, {EPT_WRITE, BIT(59)}},
    {GPA_ATTR_XS, {EPT_EXECUTE, BIT(4)}},
    {GPA_ATTR_XU, {EPT_USER_EXECUTE, BIT(5)}},
    {GPA_ATTR_PWA, {EPT_PAGING_WRITE, BIT(52)}},
    {GPA_ATTR_VGP, {EPT_VERIFY_PAGING, 0}},
    {GPA_ATTR_SSS, {EPT_SHADOW_STACK, 0}},
    {GPA_ATTR_SVE, {EPT_SUPPRESS_VE, 0}},
};

static uint16_t get_attrs(uint64_t alias, enum place place, unsigned which)
{
    uint16_t attr = 0;

    for (unsigned i = 0; i < COUNT_OF(attr_bits); i++)
        if (alias & attr_bits[i].bit[place])
            attr |= attr_bits[i].attr;
    return (uint16_t)(attr & which);
}

static uint64_t put_attrs(uint64_t alias, enum place place, unsigned which, uint16_t attr)
{
    for (unsigned i = 0; i < COUNT_OF(attr_bits); i++) {
        if (which & attr_bits[i].attr)
            alias &= ~attr_bits[i].bit[place];
        if (which & attr_bits[i].attr & attr)
            alias |= attr_bits[i].bit[place];
    }
    return alias;
}

static uint64_t move_attrs(uint64_t alias, enum place from, enum place to, unsigned which)
{
    alias = put_attrs(alias, to, which, get_attrs(alias, from, which));
    return put_attrs(alias, from, which, 0);
}

static bool is_blocked_page(uint64_t alias)
{
    return (alias & ALIAS_BLOCKED_PAGE) == ALIAS_BLOCKED_PAGE;
}

bool gpa_attr_is_legal(uint16_t attr)
{
    if (!(attr & GPA_ATTR_VALID))
        return attr == 0;
    if (attr & (GPA_ATTR_RESERVED | GPA_ATTR_SVE))
        return false;
    return (attr & GPA_ATTR_R) || !(attr & WRITE_ATTRS);
}

uint64_t alias_page(uint64_t hpa, uint16_t attr, bool blocked)
{
    uint64_t alias = (hpa & EPT_ADDRESS) | SEPTE_RAM | EPT_LEAF | SEPTE_WRITE_BACK;

    return alias_with_attr(blocked ? alias | SEPTE_BLOCKED : alias, attr);
}

uint16_t alias_attr(uint64_t alias, uint64_t l1_entry)
{
    unsigned parked = 0;

    if (alias_is_free(alias))
        return get_attrs(alias, IN_FORCE, GPA_ATTR_SVE);
    if (!septe_is_leaf(alias))
        return GPA_ATTR_VALID | GPA_ATTR_RWX;

    if (is_blocked_page(alias))
        parked =
            septe_is_blockedw(l1_entry) && !septe_is_pending(l1_entry) ? WRITE_ATTRS : ACCESS_ATTRS;
    return (uint16_t)(GPA_ATTR_VALID | get_attrs(alias, PARKED, parked) |
                      get_attrs(alias, IN_FORCE, ALL_ATTRS & ~parked));
}

uint64_t alias_with_attr(uint64_t alias, uint16_t attr)
{
    alias = put_attrs(alias, IN_FORCE, ALL_ATTRS, attr);
    return is_blocked_page(alias) ? move_attrs(alias, IN_FORCE, PARKED, ACCESS_ATTRS) : alias;
}

/*
 * As in Intel's module, the alias of a pending page is parked a second time, which leaves it with
 * no permissions when it is unblocked.
 */
uint64_t alias_block(uint64_t alias, uint64_t l1_entry)
{
    if (septe_is_leaf(alias))
        alias = move_attrs(alias, IN_FORCE, PARKED,
                           septe_is_blockedw(l1_entry) ? OTHER_ATTRS : ACCESS_ATTRS);
    return put_attrs(alias, IN_FORCE, ACCESS_ATTRS, 0) | SEPTE_BLOCKED;
}

uint64_t alias_unblock(uint64_t alias)
{
    if (!(alias & SEPTE_BLOCKED))
        return alias;
    if (!septe_is_leaf(alias))
        return (alias & ~SEPTE_BLOCKED) | SEPTE_RWX;
    return (move_attrs(alias, PARKED, IN_FORCE, ACCESS_ATTRS) & ~SEPTE_BLOCKED) | SEPTE_WRITE_BACK;
}

uint64_t alias_block_writes(uint64_t alias)
{
    return move_attrs(alias, IN_FORCE, PARKED, WRITE_ATTRS) | SEPTE_BLOCKED;
}

uint64_t alias_unblock_writes(uint64_t alias)
{
    return move_attrs(alias, PARKED, IN_FORCE, WRITE_ATTRS) & ~SEPTE_BLOCKED;
}
