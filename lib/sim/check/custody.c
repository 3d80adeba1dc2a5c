/* Which pages the module has, going by the operands of the SEAMCALLs that take and return them. */
#include "mktme/mktme.h"
#include "sim/check/checker.h"

#define NO_PAGE        BIT(63) /* In an operand that may name a page. */
#define LEVEL          BITS(2, 0)
#define PAGE_FRAME     BITS(51, PAGE_SHIFT)
#define FIRST_R8       8U
#define ALLOW_EXISTING BIT(0) /* In RDX of TDH.MEM.SEPT.ADD. */

/* The descriptor of a GPA list, and its entries. */
#define LIST_FIRST   BITS(11, 3)
#define LIST_LAST    BITS(63, 55)
#define ENTRY_OP     BITS(53, 52)
#define ENTRY_IMPORT 1U
#define ENTRY_CANCEL 2U

struct transfer {
    struct checker *checker;
    const struct event *event;
    const struct site *site; /* Found when it is first needed. */
};

static const struct site *site_of(struct transfer *transfer)
{
    if (!transfer->site)
        transfer->site = checker_call_site(transfer->checker, transfer->event);
    return transfer->site;
}

/* Gives away the page of `level` at `hpa`. `terms` has the owner, the type and the like. */
static void give(struct transfer *transfer, uint64_t hpa, unsigned level, struct loan terms)
{
    struct checker *checker = transfer->checker;
    uint64_t pa = checker_page(checker, hpa);

    terms.tdr = checker_page(checker, terms.tdr);
    const struct loan *tdr = ledger_find(&checker->known.ledger, terms.tdr);
    if (!terms.tdr || terms.type == TDXSIM_PT_TDR)
        terms.keyid = checker->known.module_keyid;
    else if (loan_is_open(tdr))
        terms.keyid = tdr->td_keyid;
    terms.given = site_of(transfer);

    reuse_by_module(checker, (struct tdxsim_range){pa, level_bytes(level)}, &terms);
    for (uint64_t at = 0; at < level_bytes(level); at += PAGE_BYTES) {
        struct loan *loan = checker_edit(checker, pa + at);

        if (!loan)
            return;
        *loan = terms;
        loan->gpa += at;
    }
}

static void take_back(struct transfer *transfer, uint64_t hpa, unsigned level, bool dirty)
{
    struct checker *checker = transfer->checker;
    uint64_t pa = checker_page(checker, hpa);
    uint64_t end = pa + level_bytes(level);
    const struct loan *found;

    if (hpa & NO_PAGE)
        return;
    for (; (found = ledger_next(&checker->known.ledger, &pa, end)); pa += PAGE_BYTES) {
        struct loan *loan = loan_is_open(found) ? checker_edit(checker, pa) : NULL;

        if (!loan)
            continue;
        loan->returned = site_of(transfer);
        loan->dirty_packages = dirty ? BITS(checker->sim->machine->package_count - 1, 0) : 0;
        loan->private_lines = UINT64_MAX;
    }
}

/* Finds the table of `vm` that the entry in `mapping`, a GPA and a level, points to. */
static bool find_table(const struct transfer *transfer, uint64_t mapping, unsigned vm, uint64_t *pa)
{
    const struct loan like = {.type = TDXSIM_PT_EPT,
                              .tdr = transfer->event->in->rdx & PAGE_FRAME,
                              .gpa = mapping & PAGE_FRAME,
                              .level = mapping & LEVEL,
                              .vm = vm};

    return (vm == 0 || transfer->checker->known.l2_tables) &&
           ledger_find_like(&transfer->checker->known.ledger, &like, pa);
}

static bool has_table(const struct transfer *transfer, uint64_t mapping, unsigned vm)
{
    return find_table(transfer, mapping, vm, &(uint64_t){0});
}

static unsigned version_of(const struct event *event)
{
    return field_get(event->in->rax, BITS(23, 16));
}

static void give_guest_page(struct transfer *transfer, uint64_t hpa, uint64_t mapping)
{
    give(transfer, hpa, mapping & LEVEL,
         (struct loan){
             .type = TDXSIM_PT_REG, .tdr = transfer->event->in->rdx, .gpa = mapping & PAGE_FRAME});
}

/* R8 to R11 offer a table for each VM. */
static void give_table(struct transfer *transfer, unsigned vm)
{
    const struct tdxsim_regs *in = transfer->event->in;

    transfer->checker->known.l2_tables |= vm > 0;
    give(transfer, in->gpr[FIRST_R8 + vm], 0,
         (struct loan){.type = TDXSIM_PT_EPT,
                       .tdr = in->rdx,
                       .gpa = in->rcx & PAGE_FRAME,
                       .level = in->rcx & LEVEL,
                       .vm = vm});
}

static void give_own_pair(struct transfer *transfer, uint64_t first, uint64_t second)
{
    give(transfer, first, 0, (struct loan){.type = TDXSIM_PT_PAMT});
    give(transfer, second, 0, (struct loan){.type = TDXSIM_PT_PAMT});
}

/* With ALLOW_EXISTING, version 0 does not say whether it took the page; but a table is private. */
static bool took_offer(const struct transfer *transfer)
{
    const struct checker *checker = transfer->checker;
    const struct tdxsim_regs *in = transfer->event->in;
    uint64_t pa = checker_page(checker, in->r8);
    uint64_t owned = 0;
    uint64_t poisoned;

    if (ledger_find(&checker->known.ledger, pa))
        return !has_table(transfer, in->rcx, 0);
    mktme_page_bits(checker->sim->machine->mktme, pa, &owned, &poisoned);
    return owned == UINT64_MAX;
}

/* Version 1 turns each page that it takes into all ones, even if it is then interrupted. */
static void follow_sept_add(struct transfer *transfer)
{
    const struct event *event = transfer->event;

    if (version_of(event) == 0 && event->out->rax == TDXSIM_TDX_SUCCESS &&
        (!(event->in->rdx & ALLOW_EXISTING) || took_offer(transfer)))
        give_table(transfer, 0);
    for (unsigned vm = 0; version_of(event) > 0 && vm < MAX_VMS; vm++) {
        if (event->in->gpr[FIRST_R8 + vm] != UINT64_MAX &&
            event->out->gpr[FIRST_R8 + vm] == UINT64_MAX)
            give_table(transfer, vm);
    }
}

static void follow_demote(struct transfer *transfer)
{
    const struct event *event = transfer->event;
    unsigned above = (event->in->rcx & LEVEL) + 1;
    uint64_t parent = align_down(event->in->rcx, level_bytes(above)) | above;

    give_table(transfer, 0);
    /* The registers of VMs that the TD lacks are ignored, and such a VM has no table above. */
    for (unsigned vm = 1; vm < MAX_VMS; vm++) {
        if (!(event->out->gpr[FIRST_R8 + vm] & NO_PAGE) && has_table(transfer, parent, vm))
            give_table(transfer, vm);
    }
    if (transfer->checker->known.dynamic_pamt && (event->in->rcx & LEVEL) == 1)
        give_own_pair(transfer, event->in->r12, event->in->r13);
}

/* Version 0 frees the L2 tables too, but does not name them. */
static void take_tables_back(struct transfer *transfer)
{
    const struct event *event = transfer->event;
    uint64_t pa;

    take_back(transfer, event->out->rcx, 0, true);
    for (unsigned vm = 1; vm < MAX_VMS; vm++) {
        if (version_of(event) > 0)
            take_back(transfer, event->out->gpr[FIRST_R8 + vm], 0, true);
        else if (find_table(transfer, event->in->rcx, vm, &pa))
            take_back(transfer, pa, 0, true);
    }
}

static uint64_t peek(const struct checker *checker, uint64_t list, unsigned index)
{
    uint64_t word = 0;

    mktme_peek(checker->sim->machine->mktme, list + index * sizeof(word), &word, sizeof(word));
    return word;
}

/* An entry that the module did not carry out has become a NOP. */
static void follow_import(struct transfer *transfer)
{
    const struct checker *checker = transfer->checker;
    const struct tdxsim_regs *in = transfer->event->in;
    const struct tdxsim_regs *out = transfer->event->out;
    unsigned end = TDXSIM_STATUS_CODE(out->rax) == TDXSIM_TDX_SUCCESS
                       ? field_get(in->rcx, LIST_LAST) + 1
                       : field_get(out->rcx, LIST_FIRST);

    for (unsigned i = field_get(in->rcx, LIST_FIRST); i < end; i++) {
        uint64_t entry = peek(checker, in->rcx & PAGE_FRAME, i);
        uint64_t page = in->r13 == UINT64_MAX ? NO_PAGE : peek(checker, in->r13, i);

        if (field_get(entry, ENTRY_OP) == ENTRY_IMPORT)
            give_guest_page(transfer, page & NO_PAGE ? peek(checker, in->r9, i) : page,
                            entry & PAGE_FRAME);
        else if (field_get(entry, ENTRY_OP) == ENTRY_CANCEL &&
                 ledger_find_gpa(&checker->known.ledger, in->rdx, entry & PAGE_FRAME, &page))
            take_back(transfer, page, 0, true);
    }
}

/* Only a newly loaded module can be configured, so whatever an earlier one had is free. */
static void follow_config(struct transfer *transfer)
{
    const struct tdxsim_regs *in = transfer->event->in;
    struct knowledge *known = &transfer->checker->known;

    ledger_clear(&known->ledger);
    known->module_keyid = in->r8;
    known->dynamic_pamt = in->r8 & TDXSIM_SYS_CONFIG_DYNAMIC_PAMT;
    known->configured = site_of(transfer);
    known->pamt_in_use = false;
    known->pamt_count = 0;
    for (unsigned i = 0; i < min_u64(in->rdx, TDXSIM_MAX_TDMRS); i++) {
        struct tdxsim_tdmr_info tdmr = {0};
        struct tdxsim_range *pamts = &known->pamts[known->pamt_count];

        mktme_peek(transfer->checker->sim->machine->mktme, peek(transfer->checker, in->rcx, i),
                   &tdmr, sizeof(tdmr));
        pamts[0] = (struct tdxsim_range){tdmr.pamt_4k_base, tdmr.pamt_4k_size};
        pamts[1] = (struct tdxsim_range){tdmr.pamt_2m_base, tdmr.pamt_2m_size};
        pamts[2] = (struct tdxsim_range){tdmr.pamt_1g_base, tdmr.pamt_1g_size};
        known->pamt_count += PAMT_LEVELS;
    }
}

static void follow_free_keyid(struct checker *checker, uint64_t tdr)
{
    struct loan *loan =
        ledger_find(&checker->known.ledger, tdr) ? checker_edit(checker, tdr) : NULL;

    if (loan)
        loan->td_keyid = 0;
    reuse_td_written_back(checker, tdr);
}

static void follow_giving(struct transfer *transfer)
{
    const struct tdxsim_regs *in = transfer->event->in;
    struct loan terms = {.type = TDXSIM_PT_TDCX, .tdr = in->rdx};
    char name[PHRASE_BYTES];

    switch (event_leaf(transfer->event)) {
    case TDXSIM_TDH_MNG_CREATE:
        give(transfer, in->rcx, 0,
             (struct loan){.type = TDXSIM_PT_TDR, .tdr = in->rcx, .td_keyid = in->rdx});
        break;
    case TDXSIM_TDH_VP_CREATE:
        give(transfer, in->rcx, 0, (struct loan){.type = TDXSIM_PT_TDVPR, .tdr = in->rdx});
        break;
    case TDXSIM_TDH_VP_ADDCX:
        terms.tdr = vcpu_describe(transfer->checker, in->rdx, name);
        give(transfer, in->rcx, 0, terms);
        break;
    case TDXSIM_TDH_MNG_ADDCX:
    case TDXSIM_TDH_MIG_STREAM_CREATE:
        give(transfer, in->rcx, 0, terms);
        break;
    case TDXSIM_TDH_MEM_PAGE_ADD:
    case TDXSIM_TDH_MEM_PAGE_AUG:
    case TDXSIM_TDH_MEM_PAGE_RELOCATE:
        give_guest_page(transfer, in->r8, in->rcx);
        break;
    case TDXSIM_TDH_MEM_PAGE_DEMOTE:
        follow_demote(transfer);
        break;
    case TDXSIM_TDH_PHYMEM_PAMT_ADD:
        give_own_pair(transfer, in->rdx, in->r8);
        break;
    case TDXSIM_TDH_MMIO_MT_ADD:
        give(transfer, in->rdx, 0, (struct loan){.type = TDXSIM_PT_MMIO_MT});
        break;
    case TDXSIM_TDH_SYS_CONFIG:
        follow_config(transfer);
        break;
    case TDXSIM_TDH_SYS_TDMR_INIT:
        transfer->checker->known.pamt_in_use = true;
        break;
    default:
        break;
    }
}

static void follow_returning(struct transfer *transfer)
{
    const struct tdxsim_regs *in = transfer->event->in;
    const struct tdxsim_regs *out = transfer->event->out;

    switch (event_leaf(transfer->event)) {
    case TDXSIM_TDH_MEM_PAGE_REMOVE:
    case TDXSIM_TDH_MEM_PAGE_RELOCATE:
        take_back(transfer, out->rcx, in->rcx & LEVEL, true);
        break;
    case TDXSIM_TDH_MEM_PAGE_PROMOTE:
        if (transfer->checker->known.dynamic_pamt && (in->rcx & LEVEL) == 1) {
            take_back(transfer, out->r12, 0, true);
            take_back(transfer, out->r13, 0, true);
        }
        take_tables_back(transfer);
        break;
    case TDXSIM_TDH_MEM_SEPT_REMOVE:
        take_tables_back(transfer);
        break;
    case TDXSIM_TDH_PHYMEM_PAGE_RECLAIM:
        /* The TD's key was written back before it was freed, but a TDR is under the module's. */
        take_back(transfer, in->rcx, out->r8 & LEVEL, out->rcx == TDXSIM_PT_TDR);
        break;
    case TDXSIM_TDH_PHYMEM_PAMT_REMOVE:
        take_back(transfer, out->rdx, 0, true);
        take_back(transfer, out->r8, 0, true);
        break;
    case TDXSIM_TDH_MMIO_MT_REMOVE:
        take_back(transfer, out->rcx << PAGE_SHIFT, 0, true);
        break;
    case TDXSIM_TDH_PHYMEM_PAGE_WBINVD:
        reuse_page_written_back(transfer->checker, in->rcx);
        break;
    case TDXSIM_TDH_MNG_KEY_FREEID:
        follow_free_keyid(transfer->checker, in->rcx);
        break;
    default:
        break;
    }
}

void custody_follow(struct checker *checker, const struct event *event)
{
    struct transfer transfer = {checker, event};

    if (event_leaf(event) == TDXSIM_TDH_MEM_SEPT_ADD) {
        follow_sept_add(&transfer);
    } else if (event_leaf(event) == TDXSIM_TDH_IMPORT_MEM) {
        follow_import(&transfer);
    } else if (event->out->rax == TDXSIM_TDX_SUCCESS) {
        follow_giving(&transfer);
        follow_returning(&transfer);
    }
}
