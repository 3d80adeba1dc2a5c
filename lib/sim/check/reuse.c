/* The host's loads and stores, held against who has each page and how it came back. */
#include <inttypes.h>

#include "sim/check/checker.h"

enum touch_kind {
    TOUCH_LOAD,
    TOUCH_STORE,
    TOUCH_DIRECT_STORE, /* MOVDIR64B */
    TOUCH_GIVE,         /* The page goes to the module again. */
};

struct touch {
    enum touch_kind kind;
    struct tdxsim_range range;
    const char *deed; /* Such as "The host stored to". */
    struct exhibit offender;
    uint16_t keyid;   /* That the module will use, for TOUCH_GIVE. */
    uint32_t charged; /* One action is reported once for each check, however many pages it has. */
};

/* The lines of the page at `pa` that a range reaches into. */
static uint64_t lines_of(struct tdxsim_range range, uint64_t pa)
{
    uint64_t first = max_u64(range.base, pa) - pa;
    uint64_t last = min_u64(range.base + range.size, pa + PAGE_BYTES) - 1 - pa;

    return BITS(last / LINE_BYTES, first / LINE_BYTES);
}

static bool is_first(struct touch *touch, enum tdxsim_check check)
{
    bool first = !(touch->charged & check);

    touch->charged |= check;
    return first;
}

static struct charge charge_for(const struct touch *touch, enum tdxsim_check check, uint64_t pa,
                                const struct loan *loan)
{
    return (struct charge){
        check,           loan->tdr,     max_u64(pa, touch->range.base),
        touch->offender, {loan->given}, {loan->returned, "It was taken back by"}};
}

static void report_private(struct checker *checker, struct touch *touch, uint64_t pa,
                           const struct loan *loan)
{
    const struct charge charge = charge_for(touch, TDXSIM_CHECK_PRIVATE_WRITE, pa, loan);
    bool partial = !is_aligned(touch->range.base | touch->range.size, LINE_BYTES);
    char page[PHRASE_BYTES];

    /* Once SEAM has shut down no page can be reclaimed, and none will be read again. */
    if (seam_is_shut_down(checker->sim->seam) || !is_first(touch, charge.check))
        return;
    report_add(checker, &charge, "%s 0x%" PRIx64 ", in %s. %s", touch->deed, charge.address,
               loan_describe(loan, page),
               partial && checker->sim->machine->profile.partial_write_erratum
                   ? "On this CPU a partial write poisons the line in silence, and the next load "
                     "of it is a machine check."
                   : "The line is no longer private, so the next load of it by the TD or the "
                     "module is a machine check.");
}

static void report_dirty(struct checker *checker, struct touch *touch, uint64_t pa,
                         const struct loan *loan)
{
    const struct charge charge = charge_for(touch, TDXSIM_CHECK_NO_WRITE_BACK, pa, loan);
    char page[PHRASE_BYTES];
    char keyid[PHRASE_BYTES] = "its old KeyID";

    if (loan->keyid)
        snprintf(keyid, sizeof(keyid), "KeyID %u", loan->keyid);
    if (is_first(touch, charge.check))
        report_add(checker, &charge,
                   "%s 0x%" PRIx64 ", which was %s and has not been written back. Dirty cache "
                   "lines may land on the new data at any time. Call TDH.PHYMEM.PAGE.WBINVD with "
                   "%s first.",
                   touch->deed, charge.address, loan_describe(loan, page), keyid);
}

static void report_uncleared(struct checker *checker, struct touch *touch, uint64_t pa,
                             const struct loan *loan)
{
    const struct charge charge = charge_for(touch, TDXSIM_CHECK_NO_CLEARING, pa, loan);
    char page[PHRASE_BYTES];

    if (is_first(touch, charge.check))
        report_add(checker, &charge,
                   "%s 0x%" PRIx64 ", which was %s and has not been cleared. Its lines may still "
                   "be private or poisoned. Clear the page with MOVDIR64B first.",
                   touch->deed, charge.address, loan_describe(loan, page));
}

/* A page that owes nothing more leaves the ledger. */
static void settle(struct checker *checker, uint64_t pa, uint64_t packages, uint64_t lines)
{
    struct loan *loan = checker_edit(checker, pa);

    if (!loan)
        return;
    loan->dirty_packages &= ~packages;
    loan->private_lines &= ~lines;
    if (!loan->dirty_packages && !loan->private_lines)
        *loan = (struct loan){0};
}

/* What has been reported of a page is forgiven, so that one mistake makes one report. */
static void touch_returned(struct checker *checker, struct touch *touch, uint64_t pa,
                           const struct loan *loan)
{
    uint64_t lines = lines_of(touch->range, pa);
    bool same_key = touch->kind == TOUCH_GIVE && touch->keyid == loan->keyid;
    bool dirty = loan->dirty_packages && touch->kind != TOUCH_LOAD && !same_key;
    bool uncleared = (loan->private_lines & lines) && touch->kind <= TOUCH_STORE;

    if (dirty)
        report_dirty(checker, touch, pa, loan);
    if (uncleared)
        report_uncleared(checker, touch, pa, loan);
    settle(checker, pa, dirty ? UINT64_MAX : 0, uncleared ? UINT64_MAX : lines);
}

static void touch_pamts(struct checker *checker, struct touch *touch)
{
    const struct knowledge *known = &checker->known;
    const struct loan loan = {.given = known->configured, .type = TDXSIM_PT_PAMT};

    for (const struct tdxsim_range *pamt = known->pamts; pamt < known->pamts + known->pamt_count;
         pamt++) {
        if (pamt->base < touch->range.base + touch->range.size &&
            touch->range.base < pamt->base + pamt->size)
            report_private(checker, touch, pamt->base, &loan);
    }
}

static void examine(struct checker *checker, struct touch *touch)
{
    bool stores = touch->kind == TOUCH_STORE || touch->kind == TOUCH_DIRECT_STORE;
    uint64_t end = touch->range.base + touch->range.size;
    const struct loan *loan;

    for (uint64_t pa = touch->range.base; (loan = ledger_next(&checker->known.ledger, &pa, end));
         pa += PAGE_BYTES) {
        if (loan->returned)
            touch_returned(checker, touch, pa, loan);
        else if (stores)
            report_private(checker, touch, pa, loan);
    }
    if (stores && checker->known.pamt_in_use)
        touch_pamts(checker, touch);
    if (stores)
        stale_note_store(checker, touch->range, touch->offender.site);
}

static void write_back(struct checker *checker, uint64_t packages, uint64_t tdr)
{
    const struct loan *loan;

    for (uint64_t pa = 0; (loan = ledger_next(&checker->known.ledger, &pa, LEDGER_END));
         pa += PAGE_BYTES) {
        if ((loan->dirty_packages & packages) && (!tdr || loan->tdr == tdr))
            settle(checker, pa, packages, 0);
    }
}

void reuse_follow(struct checker *checker, const struct action *action)
{
    static const struct {
        const char *deed, *name;
        enum touch_kind kind;
    } accesses[ACTION_OPS] = {
        [ACTION_READ] = {"The host loaded from", "a load", TOUCH_LOAD},
        [ACTION_WRITE] = {"The host stored to", "a store", TOUCH_STORE},
        [ACTION_FILL] = {"The host stored to", "a store", TOUCH_STORE},
        [ACTION_LOCK_OR] = {"The host stored to", "a locked OR", TOUCH_STORE},
        [ACTION_WRITE_UNCACHED] = {"The host stored to", "an uncached store", TOUCH_STORE},
        [ACTION_MOVDIR64B] = {"The host stored to", "MOVDIR64B", TOUCH_DIRECT_STORE},
        [ACTION_CLEAR] = {"The host cleared", "MOVDIR64B", TOUCH_DIRECT_STORE},
        [ACTION_DMA_READ] = {"A device loaded from", "a DMA read", TOUCH_LOAD},
        [ACTION_DMA_WRITE] = {"A device or a pointer stored to", "a DMA write", TOUCH_STORE},
    };
    enum action_op op = action->op;
    uint64_t size = op == ACTION_FILL || op == ACTION_CLEAR ? action->arg[1]
                    : op == ACTION_LOCK_OR                  ? sizeof(uint64_t)
                                                            : action->size;
    struct touch touch = {
        accesses[op].kind, {checker_pa(checker, action->arg[0]), size}, accesses[op].deed};

    if (op == ACTION_WBINVD)
        write_back(checker, BIT(checker->sim->machine->lps[action->lp].package), 0);
    if (!touch.deed || !size)
        return;
    touch.offender.site =
        checker_site(checker, accesses[op].name,
                     action_types[op].traits & TRAIT_NO_LP ? TDXSIM_ANY_LP : action->lp);
    examine(checker, &touch);
}

void reuse_by_pointer(struct checker *checker, uint64_t pa)
{
    examine(checker, &(struct touch){TOUCH_STORE,
                                     {pa, LINE_BYTES},
                                     "The host stored through a pointer to the line at",
                                     {checker_site(checker, "this call", TDXSIM_ANY_LP),
                                      "The store came after the previous call, and before"}});
}

void reuse_by_module(struct checker *checker, struct tdxsim_range range, const struct loan *next)
{
    examine(
        checker,
        &(struct touch){TOUCH_GIVE, range, "The host gave the module", {next->given}, next->keyid});
}

void reuse_page_written_back(struct checker *checker, uint64_t hpa)
{
    const struct loan *loan = ledger_find(&checker->known.ledger, checker_pa(checker, hpa));
    uint64_t keyid = hpa >> checker->sim->machine->keyid_shift;

    if (loan && loan->returned && (!loan->keyid || loan->keyid == keyid))
        settle(checker, checker_page(checker, hpa), UINT64_MAX, 0);
}

void reuse_td_written_back(struct checker *checker, uint64_t tdr)
{
    write_back(checker, UINT64_MAX, tdr);
}
