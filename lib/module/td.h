/* A TD as one call sees it, and the steps that leaves open with. */
#ifndef MODULE_TD_H
#define MODULE_TD_H

#include "module/pamt.h"
#include "module/tdcs.h"

struct td {
    uint64_t hpa; /* Of the TDR, without KeyID. */
    uint16_t hkid;
    struct tdr *tdr;
    struct tdcs *tdcs;       /* NULL until the state has been checked. */
    struct pamt_entry *pamt; /* The TDR's entry, if this call locked it. */
};

/* ---- Step 1: lock and map the TDR ---- */

tdx_status td_lock(struct call *c, struct td *td, uint64_t hpa, enum lock_mode mode,
                   uint32_t operand);

/* Shared, for a service TD that names its target. */
tdx_status td_lock_as_guest(struct call *c, struct td *td, uint64_t hpa, uint32_t operand);

/* The TD that owns a page, such as a TDVPR. A busy status names OPERAND_TDR. */
tdx_status td_lock_owner(struct call *c, struct td *td, const struct page *child,
                         enum lock_mode mode);

/* ---- Step 2: check the state and map the TDCS ---- */

/* Two of the checks that make up the next functions, for leaves that order them differently. */
tdx_status td_check_keyed(struct call *c, const struct td *td, tdx_status if_fatal);
tdx_status td_check_op_state(struct call *c, const struct td *td);

/* The TD is not fatal, its keys are configured and its TDCS is allocated. Maps the TDCS. */
tdx_status td_check_built(struct call *c, struct td *td);

/* td_check_built(), then takes the op-state lock and checks that the state allows c->leaf. */
tdx_status td_check_state(struct call *c, struct td *td, enum lock_mode op_state_mode);

/* The same for the second TD of a leaf: the service TD in a binding, or a service TD's target. */
tdx_status td_check_other_state(struct call *c, struct td *td, enum lock_mode op_state_mode);

/* ---- Both steps ---- */

static inline tdx_status td_open(struct call *c, struct td *td, uint64_t hpa, uint32_t operand,
                                 enum lock_mode tdr_mode, enum lock_mode op_state_mode)
{
    TRY(td_lock(c, td, hpa, tdr_mode, operand));
    return td_check_state(c, td, op_state_mode);
}

/* Maps TDR and TDCS with no lock or check, for a TD that has a VCPU running on this LP. */
void td_view(struct call *c, struct td *td, uint64_t hpa);

/* ---- The other pages of the TDCS ---- */

/* With the TD's KeyID. */
static inline uint64_t td_page_hpa(const struct td *td, unsigned page)
{
    return align_down(td->tdr->tdcx_pa[page < TDCS_MAX_PAGES ? page : 0], PAGE_BYTES);
}

static inline uint64_t td_sept_root_hpa(const struct td *td, unsigned vm)
{
    return td_page_hpa(td, vm == 0 ? TDCS_PAGE_SEPT_ROOT : TDCS_PAGE_L2_SEPT_ROOT + vm - 1);
}

static inline void *td_page(struct call *c, const struct td *td, unsigned page)
{
    return hw_map_rw(c->lp, td_page_hpa(td, page), PAGE_BYTES);
}

/* Sets td->tdcs with no check. The TD must have at least one TDCS page. */
static inline void td_map_tdcs(struct call *c, struct td *td)
{
    td->tdcs = hw_map_rw(c->lp, td_page_hpa(td, TDCS_PAGE_MAIN), sizeof(*td->tdcs));
}

static inline struct tdcs_tables *td_tables(struct call *c, const struct td *td)
{
    return hw_map_rw(c->lp, td_page_hpa(td, TDCS_PAGE_TABLES), sizeof(struct tdcs_tables));
}

/* ---- Facts ---- */

/* `hpa` under the TD's KeyID. */
static inline uint64_t td_hpa(const struct call *c, const struct td *td, uint64_t hpa)
{
    return hpa_with_keyid(c, hpa, td->hkid);
}

/* NUM_L2_VMS, safe as a bound whatever the page holds. */
static inline unsigned td_l2_vms(const struct td *td)
{
    return td->tdcs->num_l2_vms % TD_MAX_VMS;
}

/* OP_STATE, safe as an index whatever the page holds. */
static inline unsigned td_op_state(const struct td *td)
{
    unsigned state = atomic_load_explicit(&td->tdcs->op_state, memory_order_acquire);

    return state <= OP_STATE_START_IMPORT ? state : OP_STATE_FAILED_IMPORT;
}

/* The module that created the TD, as SEAMOPS knows it. */
static inline struct hw_seamdb_ref td_creator(const struct td *td)
{
    const uint64_t *nonce = td->tdr->seamdb_nonce;

    return (struct hw_seamdb_ref){td->tdr->seamdb_index, {nonce[0], nonce[1], nonce[2], nonce[3]}};
}

static inline bool td_is_debug(const struct td *td)
{
    return td->tdcs->attributes & TD_ATTR_DEBUG;
}

#endif
