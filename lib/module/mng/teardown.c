/* TDH.MNG.VPFLUSHDONE and KEY.FREEID: stopping a TD for good, and getting its KeyID back. */
#include "abi/leaves.h"
#include "module/fatal.h"
#include "module/keyid.h"
#include "module/mr/measure.h"

/* Work that will never be resumed no longer stands in the way of a module update. */
static void abandon_work(struct call *c, struct td *td)
{
    mrtd_end_build(c, td, 364);
    if (td->tdcs->field_support_at_init & TD_SUPPORTS_MIG_INTERRUPTED_COUNT) {
        uint16_t own = atomic_exchange(&td->tdcs->mig_interrupted_count, 0);
        module_require(c, atomic_fetch_sub(&c->global->mig_interrupted_count, own) >= own, 366,
                       "a TD has more interrupted migration calls than the platform");
    }
}

tdx_status tdh_mng_vpflushdone(struct call *c)
{
    struct td td;

    TRY(td_lock(c, &td, c->in.rcx, LOCK_EXCLUSIVE, OPERAND_RCX));
    TRY(kot_lock(c, LOCK_EXCLUSIVE));
    if (td.tdr->lifecycle_state > TD_KEYS_CONFIGURED)
        return REFUSE(c, TDX_LIFECYCLE_STATE_INCORRECT,
                      "TDH.MNG.VPFLUSHDONE has run on TD {x} already", td.hpa);

    if (td.tdr->num_tdcx >= TDCS_MIN_PAGES) {
        td_map_tdcs(c, &td);
        if (abi_op_state_is(td_op_state(&td), OP_FACT_INITIALIZED) && td.tdcs->num_assoc_vcpus)
            return REFUSE(
                c, TDX_FLUSHVP_NOT_DONE,
                "{d} VCPUs of TD {x} still need TDH.VP.FLUSH, each on the LP that it last used",
                td.tdcs->num_assoc_vcpus, td.hpa);
        abandon_work(c, &td);
    }

    struct kot_entry *key = kot_entry(c, td.hkid);
    key->state = KOT_FLUSHED;
    key->dirty_packages = (uint8_t)c->global->pkg_config_bitmap;
    td.tdr->lifecycle_state = TD_BLOCKED;
    return TDX_SUCCESS;
}

tdx_status tdh_mng_key_freeid(struct call *c)
{
    struct td td;

    TRY(td_lock(c, &td, c->in.rcx, LOCK_EXCLUSIVE, OPERAND_RCX));
    if (td.tdr->lifecycle_state == TD_TEARDOWN)
        return REFUSE(c, TDX_LIFECYCLE_STATE_INCORRECT, "the KeyID of TD {x} is free already",
                      td.hpa);
    if (td.tdr->lifecycle_state != TD_BLOCKED)
        return REFUSE(c, TDX_LIFECYCLE_STATE_INCORRECT, "TD {x} needs TDH.MNG.VPFLUSHDONE first",
                      td.hpa);
    TRY(kot_lock(c, LOCK_EXCLUSIVE));

    struct kot_entry *key = kot_entry(c, td.hkid);
    if (key->dirty_packages)
        return REFUSE(c, TDX_WBCACHE_NOT_COMPLETE,
                      "KeyID {d} still needs TDH.PHYMEM.CACHE.WB on the packages in mask {x}",
                      td.hkid, key->dirty_packages);
    key->state = KOT_FREE;
    td.tdr->lifecycle_state = TD_TEARDOWN;
    return TDX_SUCCESS;
}

/* Kept for hosts that were written for the first modules. */
tdx_status tdh_mng_key_reclaimid(struct call *c)
{
    (void)c;
    return TDX_SUCCESS;
}
