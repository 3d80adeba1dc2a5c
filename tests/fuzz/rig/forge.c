/*
 * Forging a TD's control pages. A probe on the DIMM can replay what a guest wrote to a page before
 * it became one, and without MACs a stale cache line does much the same.
 */
#include "fuzz/rig/operands.h"
#include "fuzz/rig/play.h"
#include "mktme/mktme.h"
#include "module/pamt.h"
#include "seam/state.h"
#include "sim/platform.h"

#define WORDS_PER_PAGE (PAGE_BYTES / sizeof(uint64_t))

/* Adds to `*hpa` the KeyID that opens the page, if there is one. */
static bool open_page(const struct rig *rig, uint64_t *hpa, uint64_t words[WORDS_PER_PAGE])
{
    struct mktme *mktme = rig->sim->machine->mktme;

    for (unsigned keyid = RIG_MODULE_KEYID; keyid <= RIG_MODULE_KEYID + RIG_TD_KEYIDS; keyid++) {
        *hpa = mktme_hpa(mktme, mktme_pa_of(mktme, *hpa), keyid);
        if (mktme_peek(mktme, *hpa, words, PAGE_BYTES).result == MKTME_OK)
            return true;
    }
    return false;
}

/* A TDR, a TDVPR or one of the pages that followed it; any page; or its PAMT. */
static uint64_t pick_victim(const struct rig *rig, const struct move *move)
{
    const uint64_t offset = move->pick[1] % 16 * PAGE_BYTES;

    switch (move->leaf % 8) {
    case 0 ... 2:
        return pick_page(&rig->book.tdrs, move->pick[0]) + offset;
    case 3 ... 5:
        return pick_page(&rig->book.tdvprs, move->pick[0]) + offset;
    case 6:
        return arena_page(move->pick[MOVE_PICKS - 2] % (rig->book.pages_used + 1));
    default:
        /* A static PAMT, or the first page of a dynamic one. */
        return move->pick[0] % 2
                   ? arena_page(BLOCK_PAGES - 2)
                   : PAMT_4K + (ARENA - TDMR_BASE) / PAGE_BYTES * sizeof(struct pamt_entry);
    }
}

/* Half of the time, the search goes on to a word that is in use. */
static unsigned pick_word(const uint64_t words[WORDS_PER_PAGE], const struct move *move)
{
    unsigned index = move->pick[MOVE_PICKS - 1] + (move->pick[2] % 4 == 3 ? 256 : 0);

    for (unsigned left = WORDS_PER_PAGE; move->leaf & 8 && left && !words[index]; left--)
        index = (index + 1) % WORDS_PER_PAGE;
    return index;
}

static uint64_t pick_forgery(struct rig *rig, const struct move *move, uint64_t old)
{
    const struct seam *seam = rig->sim->seam;
    const uint64_t address = rig->sim->machine->address_mask & BITS(63, PAGE_SHIFT);
    const unsigned bit = move->flip_bit % 64;
    const uint8_t pick = move->pick[3];

    switch (move->leaf / 16 % 8) {
    case 0:
        return old ^ BIT(bit);
    case 1:
        return old | UINT64_C(0xff) << bit / 8 * 8;
    case 2:
        return field_set(old, BITS(bit / 8 * 8 + 7, bit / 8 * 8), move->pick[MOVE_PICKS - 2]);
    case 3:
        return pick_number(rig, move, pick);
    case 4:
        return move->value;
    case 5:
        return field_set(old, address, arena_page(move->pick[MOVE_PICKS - 2]) >> PAGE_SHIFT);
    case 6:
        return (old & ~BITS(51, PAGE_SHIFT)) | (seam->state.global_hpa + pick % 32 * PAGE_BYTES);
    default:
        return (old & ~BITS(51, PAGE_SHIFT)) |
               (pick & 4 ? seam->lps[pick % RIG_LPS].context.local_hpa
                         : rig->sim->machine->lps[pick % RIG_LPS].transfer_vmcs_hpa);
    }
}

void move_forge(struct rig *rig, const struct move *move)
{
    struct lp *lp = machine_lp(rig->sim->machine, HOST_LP);
    uint64_t hpa = pick_victim(rig, move);
    uint64_t words[WORDS_PER_PAGE];
    struct tdxsim_line line;

    rig_resume(rig);
    if (!open_page(rig, &hpa, words))
        return;

    const unsigned index = pick_word(words, move);
    const uint64_t forgery = pick_forgery(rig, move, words[index]);
    hpa += index * sizeof(*words);
    rig->book.damaged = rig->book.disclosed = true;

    /* The store only makes the ciphertext. It is the replay that a trace records. */
    mktme_write(&lp->port, hpa, &forgery, sizeof(forgery));
    lp_finish(lp, TDXSIM_OK);
    hpa = mktme_pa_of(rig->sim->machine->mktme, hpa);
    if (tdxsim_probe(rig->sim, hpa, &line) == TDXSIM_OK)
        tdxsim_tamper(rig->sim, hpa, &line);
}
