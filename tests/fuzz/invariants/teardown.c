/* Whatever came before, a host that follows the rules gets every page and KeyID back. */
#include "fuzz/invariants/census.h"

static struct census census;

static void flush(struct rig *rig, uint64_t tdvpr)
{
    for (unsigned i = 0; i < RIG_LPS; i++) {
        unsigned lp = (rig_home(rig, tdvpr) + i) % RIG_LPS;

        if (TRY_CALL(rig, lp, .rax = TDXSIM_TDH_VP_FLUSH, .rcx = tdvpr).rax == TDXSIM_TDX_SUCCESS)
            return;
    }
}

static void write_back(struct rig *rig, unsigned lp)
{
    /* An INIT or an SMI stays pending, and lets one block be written in each call. */
    uint64_t status = TRY_CALL(rig, lp, .rax = TDXSIM_TDH_PHYMEM_CACHE_WB).rax;

    while (status == TDXSIM_TDX_INTERRUPTED_RESUMABLE)
        status = TRY_CALL(rig, lp, .rax = TDXSIM_TDH_PHYMEM_CACHE_WB, .rcx = 1).rax;
}

static void free_key(struct rig *rig, uint64_t tdr)
{
    struct tdr root;

    peek(rig, tdr | census.module_key, &root, sizeof(root), "a TDR");
    if (root.lifecycle_state == TD_TEARDOWN)
        return;
    if (root.lifecycle_state != TD_BLOCKED) {
        for (unsigned i = 0; i < census.count; i++) {
            if (census.pages[i].type == PT_TDVPR && census.pages[i].owner == tdr)
                flush(rig, census.pages[i].hpa);
        }
        MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MNG_VPFLUSHDONE, .rcx = tdr);
    }
    for (unsigned lp = 0; lp < RIG_LPS; lp += RIG_LPS_PER_PACKAGE)
        write_back(rig, lp);
    MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MNG_KEY_FREEID, .rcx = tdr);
}

static void take_back(struct rig *rig, uint64_t tdr)
{
    free_key(rig, tdr);
    for (unsigned i = 0; i < rig->book.mmio.count; i++)
        TRY_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MMIO_MT_SET, .rcx = rig->book.mmio.items[i]);
    for (const struct owned_page *page = census.pages; page < census.pages + census.count; page++) {
        if (page->owner == tdr)
            MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_PHYMEM_PAGE_RECLAIM, .rcx = page->hpa);
    }
    MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_PHYMEM_PAGE_RECLAIM, .rcx = tdr);
}

void tear_down(struct rig *rig, uint64_t tdr)
{
    census_take(&census, rig);
    take_back(rig, tdr);
}

/* Intel's module shuts down in each of these cases too. */
static bool may_shut_down(const struct book *book, const struct deed *deed)
{
    if (book->damaged || book->forged)
        return true;
    /* The defence against single-stepping cannot do without RDRAND. */
    if (deed->insn)
        return deed->insn->op == TDXSIM_OP_VMEXIT || deed->conditions.no_entropy;

    /* Such a TD may have no EPTP, and the leaves that it allows walk from address 0. */
    const struct tdxsim_leaf_info *leaf = tdxsim_leaf_find(TDXSIM_SIDE_HOST, deed->regs.rax);
    return book->stillborn && leaf && leaf->inputs[0] &&
           (leaf->inputs[0]->kind == TDXSIM_KIND_GPA_LEVEL ||
            leaf->inputs[0]->kind == TDXSIM_KIND_GPA);
}

void check_shutdown(struct rig *rig, const struct deed *deed)
{
    REQUIRE(may_shut_down(&rig->book, deed), "SEAM shut down: %s", tdxsim_why(rig->sim));
    rig->book.damaged = true;
}

void check_invariants(struct rig *rig)
{
    rig_resume(rig);
    for (unsigned lp = 0; lp < RIG_LPS; lp++) {
        rig_kick(rig, lp);
        rig_drain(rig, lp);
    }
    check_host_memory(rig);
    if (rig->book.damaged || rig->book.reloaded || rig_is_shut_down(rig) || !module_is_ready(rig))
        return;

    census_take(&census, rig);
    check_tds(&census);
    for (unsigned i = 0; i < census.count; i++) {
        if (census.pages[i].type == PT_TDR)
            take_back(rig, census.pages[i].hpa);
    }

    census_take(&census, rig);
    check_tds(&census);
    for (unsigned i = 0; i < census.count; i++)
        REQUIRE(census.pages[i].type == PT_MMIO_MT, "page %#" PRIx64 " outlived its TD",
                census.pages[i].hpa);
}
