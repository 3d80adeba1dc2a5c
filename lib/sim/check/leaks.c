/* What TDs still have at the end. */
#include <inttypes.h>

#include "sim/check/checker.h"

/* In the order in which one is picked to stand for them all: the TDR goes last of necessity. */
static const struct {
    uint8_t type;
    const char *name;
} kinds[] = {
    {TDXSIM_PT_REG, "private"}, {TDXSIM_PT_EPT, "Secure EPT"}, {TDXSIM_PT_TDVPR, "TDVPR"},
    {TDXSIM_PT_TDCX, "TDCX"},   {TDXSIM_PT_TDR, "TDR"},
};

struct tally {
    uint64_t count;
    uint64_t first;
    const struct site *given;
};

static bool is_new_leak(const struct loan *loan)
{
    return loan_is_open(loan) && loan->tdr && !loan->leak_reported;
}

/* Counts a TD's pages from `pa` on, and marks them so that they are not reported again. */
static void take_stock(struct checker *checker, uint64_t tdr, uint64_t pa, struct tally *tallies)
{
    const struct loan *loan;

    for (; (loan = ledger_next(&checker->known.ledger, &pa, LEDGER_END)); pa += PAGE_BYTES) {
        struct loan *leak =
            is_new_leak(loan) && loan->tdr == tdr ? checker_edit(checker, pa) : NULL;

        for (size_t i = 0; leak && i < COUNT_OF(kinds); i++) {
            if (kinds[i].type == leak->type && tallies[i].count++ == 0)
                tallies[i] = (struct tally){1, pa, leak->given};
        }
        if (leak)
            leak->leak_reported = true;
    }
}

static void report_pages(struct checker *checker, uint64_t tdr, uint64_t from)
{
    struct tally tallies[COUNT_OF(kinds)] = {0};
    const struct tally *sample = NULL;
    char text[PHRASE_BYTES];
    struct prose list = prose_start(text, sizeof(text));
    uint64_t total = 0;

    take_stock(checker, tdr, from, tallies);
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        if (!tallies[i].count)
            continue;
        prose_add(&list, "%s%" PRIu64 " %s", sample ? ", " : "", tallies[i].count, kinds[i].name);
        total += tallies[i].count;
        sample = sample ? sample : &tallies[i];
    }
    if (sample)
        report_add(checker,
                   &(struct charge){TDXSIM_CHECK_LEAKED_PAGES, tdr, sample->first,
                                    .giver = {sample->given, "That page was given away by"}},
                   "TD 0x%" PRIx64 " still has %" PRIu64
                   " page%s of 4 KiB at the end (%s), such as "
                   "0x%" PRIx64 ". Each needs TDH.PHYMEM.PAGE.RECLAIM, the TDR last.",
                   tdr, total, total == 1 ? "" : "s", text, sample->first);
}

static void report_keyid(struct checker *checker, uint64_t tdr)
{
    const struct loan *loan = ledger_find(&checker->known.ledger, tdr);

    if (is_new_leak(loan) && loan->td_keyid)
        report_add(checker,
                   &(struct charge){TDXSIM_CHECK_LEAKED_KEYID, tdr, loan->td_keyid,
                                    .giver = {loan->given, "The KeyID was given away by"}},
                   "TD 0x%" PRIx64 " still has KeyID %u at the end. Free it with "
                   "TDH.MNG.VPFLUSHDONE, TDH.PHYMEM.CACHE.WB on each package and "
                   "TDH.MNG.KEY.FREEID.",
                   tdr, loan->td_keyid);
}

void leaks_report(struct checker *checker)
{
    const struct loan *loan;

    /* A host cannot get anything back from a module that has shut down. */
    if (seam_is_shut_down(checker->sim->seam))
        return;
    for (uint64_t pa = 0; (loan = ledger_next(&checker->known.ledger, &pa, LEDGER_END));
         pa += PAGE_BYTES) {
        uint64_t tdr = loan->tdr;

        if (!is_new_leak(loan))
            continue;
        report_keyid(checker, tdr);
        report_pages(checker, tdr, pa);
    }
}
