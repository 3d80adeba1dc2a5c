/* What each operation of a GPA list does at the destination. */
#include "module/mig/import_page.h"

#include <string.h>

#define BAD_ENTRY  (TDX_OPERAND_INVALID | OPERAND_GPA_LIST_ENTRY)
#define BAD_BUFFER (TDX_OPERAND_INVALID | OPERAND_MIG_BUFF_LIST_ENTRY)
#define BAD_STATE  (TDX_EPT_ENTRY_STATE_INCORRECT | OPERAND_GPA_LIST_ENTRY)

#define FATAL_ALIAS_CANCEL 28

static tdx_status fail(struct incoming *in, enum import_harm harm, gpa_status outcome,
                       tdx_status status)
{
    in->harm = harm;
    in->outcome = outcome;
    return status;
}

static bool is_pending(const struct incoming *in)
{
    return in->entry & TDXSIM_GPA_ENTRY_PENDING;
}

static tdx_status check_state(struct call *c, struct incoming *in, enum sept_fact fact,
                              enum import_harm harm)
{
    if (septe_is(in->sept.value, fact))
        return TDX_SUCCESS;
    return fail(in, harm, gpa_entry_refuse_state(c, &in->sept), BAD_STATE);
}

/* ---- The entry's message ---- */

static void start_message(struct call *c, const struct transfer *t, struct incoming *in)
{
    transfer_start_message(c, t, in->entry);
    if (t->attr_list != NULL_PA) {
        in->attrs = gpa_list_load(c, &t->list, t->attr_list);
        hw_gcm_text(c->lp, &in->attrs, &in->attrs, sizeof(in->attrs));
    }
}

static const void *map_buffer(struct call *c, const struct incoming *in)
{
    return hw_map_ro(c->lp, in->buffer & HPA_PAGE_MASK, PAGE_BYTES);
}

static tdx_status verify_message(struct call *c, const struct transfer *t, struct incoming *in)
{
    if (hw_gcm_verify(c->lp, hw_map_ro(c->lp, transfer_mac_hpa(c, t), HW_GCM_MAC_SIZE)))
        return TDX_SUCCESS;
    return fail(in, HARM_ALWAYS, GPA_STATUS(INVALID_PAGE_MAC),
                REFUSE(c, TDX_INVALID_PAGE_MAC | OPERAND_GPA_LIST_ENTRY,
                       "entry {d}, for GPA {x}, is not as it was exported: its GPA list entry, "
                       "attributes, page or MAC has changed",
                       t->list.index, in->entry & MAPPING_GPA));
}

/* ---- L2 aliases ---- */

static bool wants_alias(const struct incoming *in, unsigned vm)
{
    return gpa_attr_get(in->attrs, vm) & GPA_ATTR_VALID;
}

static tdx_status find_alias(struct call *c, const struct td *td, struct incoming *in, unsigned vm,
                             enum import_harm if_no_table, struct sept_entry *alias)
{
    const uint16_t attr = gpa_attr_get(in->attrs, vm);

    if (!(in->entry & TDXSIM_GPA_ENTRY_ALIAS(vm)))
        return fail(in, HARM_ALWAYS, GPA_STATUS(GPA_LIST_ENTRY_INVALID),
                    REFUSE(c, BAD_ENTRY,
                           "GPA {x} has attributes for L2 VM {d}, and its entry shows no alias",
                           in->sept.gpa, vm));
    if (!gpa_attr_is_legal(attr))
        return fail(in, HARM_ALWAYS, GPA_STATUS(ATTR_LIST_ENTRY_INVALID),
                    REFUSE(c, BAD_ENTRY, "GPA {x} has the illegal attributes {x} for L2 VM {d}",
                           in->sept.gpa, attr, vm));
    if (!sept_walk(c, td, vm, in->sept.gpa, SEPT_LEVEL_4K, alias))
        return fail(in, if_no_table, GPA_STATUS(L2_SEPT_WALK_FAILED),
                    sept_refuse_l2_walk(c, alias));
    return TDX_SUCCESS;
}

/* Returns the bit that records the alias in the L1 entry. */
static uint64_t set_alias(const struct incoming *in, struct sept_entry *alias, uint64_t hpa)
{
    sept_store(alias, alias_page(hpa, gpa_attr_get(in->attrs, alias->vm), is_pending(in)));
    return SEPTE_ALIAS(alias->vm);
}

static uint64_t l1_leaf(const struct incoming *in, uint64_t hpa)
{
    return is_pending(in) ? septe_page(hpa, 0, SEPT_STATE_PENDING)
                          : septe_page(hpa, SEPTE_RWX, SEPT_STATE_MAPPED);
}

/* ---- MIGRATE ---- */

/* Else an old bundle could bring back a page that the TD has since lost. */
static tdx_status check_not_removed(struct call *c, const struct td *td, struct incoming *in)
{
    const uint64_t value = in->sept.value;

    if (septe_state(value) != SEPT_STATE_REMOVED || !(value & SEPTE_REMOVED_EPOCH_VALID) ||
        field_get(value, SEPTE_REMOVED_EPOCH) < td->tdcs->mig_epoch)
        return TDX_SUCCESS;
    return fail(in, HARM_ALWAYS, GPA_STATUS(DISALLOWED_IMPORT_OVER_REMOVED),
                REFUSE(c, TDX_DISALLOWED_IMPORT_OVER_REMOVED | OPERAND_GPA_LIST_ENTRY,
                       "the page at GPA {x} was removed or cancelled in this epoch", in->sept.gpa));
}

static bool is_in_place(const struct incoming *in)
{
    return in->new_page & TDXSIM_PAGE_ENTRY_INVALID;
}

/*
 * DEPARTURE: if the first page of a call is refused before its PAMT walk, for being in no TDMR or
 * as a malformed buffer in place, Intel's module unmaps a pointer that it never set, and may die.
 */
static tdx_status lock_new_page(struct call *c, const struct transfer *t, struct incoming *in,
                                struct page *page)
{
    const uint32_t operand = OPERAND_NEW_PAGE_LIST_ENTRY;
    const uint64_t hpa = is_in_place(in) ? hpa_without_keyid(c, in->buffer) : in->new_page;

    if (is_in_place(in) && (in->buffer & TDXSIM_PAGE_ENTRY_INVALID))
        return fail(in, HARM_ALWAYS, GPA_STATUS(MIG_BUFFER_NOT_AVAILABLE),
                    REFUSE(c, BAD_BUFFER,
                           "the pending page at GPA {x} has neither a new page nor a buffer to use",
                           in->sept.gpa));
    if (!is_in_place(in) && hpa_check_private(c, hpa, PAGE_BYTES, operand) != TDX_SUCCESS)
        return fail(in, HARM_ALWAYS, GPA_STATUS(NEW_PAGE_NOT_AVAILABLE),
                    TDX_OPERAND_INVALID | operand);

    const tdx_status status = page_lock_free(c, page, hpa, PAGE_4K, operand);
    if (status == (TDX_MISSING_PAMT_PAGE_PAIR | operand))
        return fail(in, HARM_NONE, GPA_STATUS(SUCCESS), TDX_INTERRUPTED_PAMT | t->list.index);
    if (status != TDX_SUCCESS)
        return fail(in, HARM_IN_ORDER, GPA_STATUS(NEW_PAGE_NOT_AVAILABLE), status);
    return TDX_SUCCESS;
}

/* For a page that the TD's key has not written yet. */
static void decrypt_afresh(struct call *c, const struct incoming *in, uint64_t hpa)
{
    void *page = hw_map_overwrite(c->lp, hpa);

    hw_gcm_text(c->lp, page, map_buffer(c, in), PAGE_BYTES);
}

static void decrypt_in_place(struct call *c, const struct incoming *in, uint64_t hpa)
{
    uint8_t text[PAGE_BYTES];

    memcpy(text, map_buffer(c, in), sizeof(text));
    hw_gcm_text(c->lp, hw_map_overwrite(c->lp, hpa), text, sizeof(text));
}

/*
 * The TD may be running. Until the aliases are in place the L1 entry is blocked, so that a fault in
 * an L2 VM goes to the host and not to L1.
 */
static void link_page(const struct td *td, struct incoming *in, struct sept_entry *aliases,
                      uint64_t hpa)
{
    uint64_t leaf = l1_leaf(in, hpa);

    if (in->attrs)
        sept_store(&in->sept, septe_block(leaf, SEPT_LEVEL_4K));
    for (unsigned vm = 1; vm <= td_l2_vms(td); vm++) {
        if (wants_alias(in, vm))
            leaf |= set_alias(in, &aliases[vm], hpa);
    }
    sept_store(&in->sept, leaf);
}

static tdx_status migrate(struct call *c, struct transfer *t, struct incoming *in)
{
    struct td *td = &t->td;
    struct sept_entry aliases[TD_MAX_VMS];
    struct page page;

    TRY(check_state(c, in, SEPT_FACT_FIRST_IMPORT, HARM_IN_ORDER));
    TRY(check_not_removed(c, td, in));
    TRY(lock_new_page(c, t, in, &page));
    start_message(c, t, in);
    for (unsigned vm = 1; vm <= td_l2_vms(td); vm++) {
        if (wants_alias(in, vm))
            TRY(find_alias(c, td, in, vm, HARM_IN_ORDER, &aliases[vm]));
    }

    const uint64_t hpa = td_hpa(c, td, page.hpa);
    if (!is_pending(in))
        (is_in_place(in) ? decrypt_in_place : decrypt_afresh)(c, in, hpa);
    TRY(verify_message(c, t, in));

    page_assign(c, &page, PT_REG, td);
    page_set_bepoch(&page, field_set(BEPOCH_MIG_FLAG | td->tdcs->mig_epoch, BEPOCH_EXPORT_COUNT,
                                     td->tdcs->export_count));
    link_page(td, in, aliases, hpa);
    return TDX_SUCCESS;
}

/* ---- REMIGRATE and CANCEL ---- */

/* Streams keep no order among themselves, so only an epoch tells which of two copies is newer. */
static tdx_status check_older(struct call *c, const struct td *td, struct incoming *in,
                              const struct page *page)
{
    if (field_get(page_bepoch(page), BEPOCH_MIG_EPOCH) < td->tdcs->mig_epoch)
        return TDX_SUCCESS;
    return fail(in, HARM_ALWAYS, GPA_STATUS(MIGRATED_IN_CURRENT_EPOCH),
                REFUSE(c, TDX_MIGRATED_IN_CURRENT_EPOCH | OPERAND_GPA_LIST_ENTRY,
                       "GPA {x} was already imported in epoch {d}: the source must call "
                       "TDH.EXPORT.TRACK between two exports of a page",
                       in->sept.gpa, td->tdcs->mig_epoch));
}

/* PROVISIONAL: a guest that can release pages can make an exported one pending again. */
static tdx_status decrypt_again(struct call *c, const struct td *td, struct incoming *in,
                                uint64_t hpa)
{
    const bool was_pending = septe_is_pending(in->sept.value);

    if (is_pending(in) && !was_pending && !(td->tdcs->config_flags & TD_CONFIG_PAGE_RELEASE))
        return fail(in, HARM_ALWAYS, GPA_STATUS(SEPT_ENTRY_STATE_INCORRECT),
                    REFUSE(c, TDX_IMPORT_MISMATCH | OPERAND_GPA_LIST_ENTRY,
                           "GPA {x} comes as pending, and its earlier copy had been accepted",
                           in->sept.gpa));
    if (is_pending(in))
        return TDX_SUCCESS;
    if (was_pending) {
        decrypt_afresh(c, in, hpa);
    } else {
        void *page = hw_map_rw(c->lp, hpa, PAGE_BYTES);

        hw_gcm_text(c->lp, page, map_buffer(c, in), PAGE_BYTES);
    }
    return TDX_SUCCESS;
}

/* As in Intel's module, an alias that the new copy lacks is forgotten by L1's entry, not freed. */
static tdx_status remigrate(struct call *c, struct transfer *t, struct incoming *in)
{
    const struct td *td = &t->td;
    const uint64_t hpa = td_hpa(c, td, in->sept.value & EPT_ADDRESS);
    uint64_t leaf = l1_leaf(in, hpa);
    struct page page;

    TRY(check_state(c, in, SEPT_FACT_REIMPORT, HARM_ALWAYS));
    page_find(c, &page, hpa, PAGE_4K);
    TRY(check_older(c, td, in, &page));
    start_message(c, t, in);
    TRY(decrypt_again(c, td, in, hpa));
    TRY(verify_message(c, t, in));

    for (unsigned vm = 1; vm <= td_l2_vms(td); vm++) {
        struct sept_entry alias;

        if (wants_alias(in, vm)) {
            TRY(find_alias(c, td, in, vm, HARM_ALWAYS, &alias));
            leaf |= set_alias(in, &alias, hpa);
        }
    }
    page_set_bepoch(&page, field_set(page_bepoch(&page), BEPOCH_MIG_EPOCH, td->tdcs->mig_epoch));
    sept_store(&in->sept, leaf);
    return TDX_SUCCESS;
}

static uint64_t free_alias(uint64_t alias)
{
    (void)alias;
    return ALIAS_FREE;
}

/*
 * The page is reported in an unused entry of the list of new pages. Intel's module counts it out of
 * a dynamic PAMT only then.
 */
static void give_back(struct call *c, struct transfer *t, struct incoming *in, struct page *page)
{
    if (t->new_page_list != NULL_PA && is_in_place(in)) {
        in->new_page = page->hpa | TDXSIM_PAGE_ENTRY_REMOVED | page_free(c, page, &t->td);
    } else {
        page->counter = NULL;
        page_free(c, page, &t->td);
    }
}

static tdx_status cancel(struct call *c, struct transfer *t, struct incoming *in)
{
    const struct td *td = &t->td;
    struct page page;

    TRY(check_state(c, in, SEPT_FACT_IMPORT_CANCEL, HARM_ALWAYS));
    start_message(c, t, in);
    TRY(verify_message(c, t, in));

    const tdx_status status = page_lock_implicit(c, &page, in->sept.value & EPT_ADDRESS, PAGE_4K,
                                                 LOCK_EXCLUSIVE, OPERAND_GPA_LIST_ENTRY);
    in->mapped_pamt_node = page.counter != NULL;
    if (status != TDX_SUCCESS)
        return fail(in, HARM_ALWAYS, GPA_STATUS(TD_PAGE_BUSY_HOST_PRIORITY), status);
    TRY(check_older(c, td, in, &page));

    sept_change_aliases(c, td, &in->sept, free_alias, FATAL_ALIAS_CANCEL);
    sept_store(&in->sept, septe_removed(td->tdcs->mig_epoch));
    give_back(c, t, in, &page);
    return TDX_SUCCESS;
}

/* ---- Any entry ---- */

static tdx_status lock_entry(struct call *c, const struct transfer *t, struct incoming *in)
{
    const gpa_status outcome = gpa_entry_lock(c, &t->list, in->entry, &in->sept);

    switch (outcome) {
    case GPA_STATUS(SUCCESS):
        return TDX_SUCCESS;
    case GPA_STATUS(SEPT_WALK_FAILED):
        return fail(in, HARM_IN_ORDER, outcome, TDX_EPT_WALK_FAILED | OPERAND_GPA_LIST_ENTRY);
    case GPA_STATUS(SEPT_ENTRY_BUSY_HOST_PRIORITY):
        return fail(in, HARM_IN_ORDER, outcome, TDX_OPERAND_BUSY | OPERAND_GPA_LIST_ENTRY);
    default:
        return fail(in, HARM_IN_ORDER, outcome, BAD_STATE);
    }
}

tdx_status import_page(struct call *c, struct transfer *t, struct incoming *in)
{
    const unsigned operation = TDXSIM_GPA_ENTRY_OP(in->entry);
    const bool idle = operation == TDXSIM_GPA_OP_NOP;

    /* A NOP has a MAC too, or the host could make one of any entry. */
    if (idle) {
        start_message(c, t, in);
        TRY(verify_message(c, t, in));
    }
    if (gpa_entry_check(c, &t->list, in->entry, idle) != GPA_STATUS(SUCCESS))
        return fail(in, HARM_ALWAYS, GPA_STATUS(GPA_LIST_ENTRY_INVALID), BAD_ENTRY);
    if (idle) {
        in->outcome = GPA_STATUS(SKIPPED);
        return TDX_SUCCESS;
    }
    TRY(lock_entry(c, t, in));

    const unsigned state = td_op_state(&t->td);
    if (operation != TDXSIM_GPA_OP_MIGRATE && !abi_op_state_is(state, OP_FACT_IMPORT_IN_ORDER))
        return fail(in, HARM_ALWAYS, GPA_STATUS(OP_STATE_INCORRECT),
                    REFUSE(c, TDX_OP_STATE_INCORRECT | state,
                           "after the start token, GPA {x} can be neither replaced nor cancelled",
                           in->sept.gpa));
    if (operation == TDXSIM_GPA_OP_CANCEL)
        return cancel(c, t, in);

    const gpa_status no_buffer = GPA_STATUS(MIG_BUFFER_NOT_AVAILABLE);
    if (!is_pending(in) && transfer_check_buffer(c, t, in->buffer, no_buffer))
        return fail(in, HARM_ALWAYS, no_buffer, BAD_BUFFER);
    return operation == TDXSIM_GPA_OP_MIGRATE ? migrate(c, t, in) : remigrate(c, t, in);
}
