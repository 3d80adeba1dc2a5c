/* Opening a TD: its lock, and the states that a leaf needs it in. */
#include "module/td.h"

#include "abi/leaves.h"

#define STATUS_FATAL BIT(61)

static inline void map_tdr(struct call *c, struct td *td, uint64_t hpa, struct pamt_entry *pamt)
{
    td->hpa = hpa;
    td->tdr = hw_map_rw(c->lp, hpa | c->global->hkid_bits, sizeof(*td->tdr));
    td->hkid = td->tdr->hkid;
    td->tdcs = NULL;
    td->pamt = pamt;
}

tdx_status td_lock(struct call *c, struct td *td, uint64_t hpa, enum lock_mode mode,
                   uint32_t operand)
{
    struct page page;

    TRY(page_lock(c, &page, hpa, PT_TDR, mode, operand));
    map_tdr(c, td, hpa, page.entry);
    return TDX_SUCCESS;
}

tdx_status td_lock_as_guest(struct call *c, struct td *td, uint64_t hpa, uint32_t operand)
{
    struct page page;

    TRY(page_lock_as_guest(c, &page, hpa, PT_TDR, operand));
    map_tdr(c, td, hpa, page.entry);
    return TDX_SUCCESS;
}

tdx_status td_lock_owner(struct call *c, struct td *td, const struct page *child,
                         enum lock_mode mode)
{
    struct page page;

    TRY(page_lock_implicit(c, &page, page_owner(child), PAGE_4K, mode, OPERAND_TDR));
    map_tdr(c, td, page.hpa, page.entry);
    return TDX_SUCCESS;
}

void td_view(struct call *c, struct td *td, uint64_t hpa)
{
    map_tdr(c, td, hpa, NULL);
    td_map_tdcs(c, td);
}

tdx_status td_check_keyed(struct call *c, const struct td *td, tdx_status if_fatal)
{
    const struct tdr *tdr = td->tdr;

    if (tdr->fatal)
        return REFUSE(c, if_fatal, "TD {x} has had a fatal error, and can only be torn down",
                      td->hpa);
    if (tdr->lifecycle_state == TD_HKID_ASSIGNED)
        return REFUSE(c, TDX_TD_KEYS_NOT_CONFIGURED,
                      "TD {x} still needs TDH.MNG.KEY.CONFIG on the packages in mask {x}", td->hpa,
                      c->global->pkg_config_bitmap & ~tdr->pkg_config_bitmap);
    if (tdr->lifecycle_state != TD_KEYS_CONFIGURED)
        return REFUSE(c, TDX_TD_KEYS_NOT_CONFIGURED,
                      "TD {x} is being torn down: TDH.MNG.VPFLUSHDONE has run", td->hpa);
    return TDX_SUCCESS;
}

static inline tdx_status check_built(struct call *c, struct td *td)
{
    const struct tdr *tdr = td->tdr;

    if (unlikely(tdr->fatal || tdr->lifecycle_state != TD_KEYS_CONFIGURED))
        return td_check_keyed(c, td, TDX_TD_FATAL | STATUS_FATAL);
    if (unlikely(tdr->num_tdcx < TDCS_MIN_PAGES))
        return REFUSE(c, TDX_TDCS_NOT_ALLOCATED,
                      "TDH.MNG.ADDCX has given TD {x} only {d} of the {d} pages of its TDCS",
                      td->hpa, tdr->num_tdcx, TDCS_MIN_PAGES);
    td_map_tdcs(c, td);
    return TDX_SUCCESS;
}

tdx_status td_check_built(struct call *c, struct td *td)
{
    return check_built(c, td);
}

tdx_status td_check_op_state(struct call *c, const struct td *td)
{
    const unsigned state = td_op_state(td);

    if (likely(abi_leaf_allows_op_state(c->leaf, state)))
        return TDX_SUCCESS;
    return REFUSE(c, TDX_OP_STATE_INCORRECT | state,
                  "TD {x} is in state {op_state}, which does not allow this call", td->hpa, state);
}

tdx_status td_check_state(struct call *c, struct td *td, enum lock_mode op_state_mode)
{
    TRY(check_built(c, td));
    TRY(lock_as_host(c, &td->tdcs->op_state_lock, op_state_mode, OPERAND_OP_STATE));
    return td_check_op_state(c, td);
}

tdx_status td_check_other_state(struct call *c, struct td *td, enum lock_mode op_state_mode)
{
    TRY(td_check_built(c, td));
    if (c->td) {
        TRY(lock_as_guest(c, &td->tdcs->op_state_lock, op_state_mode, OPERAND_OP_STATE));
        return td_check_op_state(c, td);
    }

    TRY(lock_as_host(c, &td->tdcs->op_state_lock, op_state_mode, OPERAND_OP_STATE));
    const unsigned state = td_op_state(td);
    if (!abi_op_state_is(state, OP_FACT_MAY_SERVE))
        return REFUSE(c, TDX_OP_STATE_INCORRECT | state,
                      "TD {x} is in state {op_state}, in which it cannot be a service TD", td->hpa,
                      state);
    return TDX_SUCCESS;
}
