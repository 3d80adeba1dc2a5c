/* TDH.MNG.CREATE, KEY.CONFIG and ADDCX: a TD's life up to TDH.MNG.INIT. */
#include <string.h>

#include "abi/leaves.h"
#include "module/entropy.h"
#include "module/keyid.h"
#include "module/mem/sept.h"
#include "module/td.h"

tdx_status tdh_mng_create(struct call *c)
{
    const uint16_t hkid = (uint16_t)c->in.rdx;
    struct page page;

    TRY(keyid_check_private(c, c->in.rdx, OPERAND_RDX));
    TRY(page_lock_free(c, &page, c->in.rcx, PAGE_4K, OPERAND_RCX));
    TRY(kot_lock(c, LOCK_EXCLUSIVE));

    struct kot_entry *key = kot_entry(c, hkid);
    if (key->state == KOT_RESERVED)
        return REFUSE(c, TDX_HKID_NOT_FREE, "KeyID {d} was given to TDH.SYS.CONFIG", hkid);
    if (key->state != KOT_FREE)
        return REFUSE(c, TDX_HKID_NOT_FREE, "another TD has KeyID {d} until its TDH.MNG.KEY.FREEID",
                      hkid);

    struct tdr *tdr =
        memset(hw_map_overwrite(c->lp, page.hpa | c->global->hkid_bits), 0, PAGE_BYTES);
    TRY(entropy_rdseed(c, tdr->td_uuid, COUNT_OF(tdr->td_uuid)));

    key->state = KOT_ASSIGNED;
    tdr->hkid = hkid;
    tdr->lifecycle_state = TD_HKID_ASSIGNED;
    tdr->handoff_version = c->hw->sysinfo->module_hv;
    tdr->seamdb_index = c->global->seamdb.index;
    memcpy(tdr->seamdb_nonce, c->global->seamdb.nonce, sizeof(tdr->seamdb_nonce));
    page_assign(c, &page, PT_TDR, NULL);
    return TDX_SUCCESS;
}

tdx_status tdh_mng_key_config(struct call *c)
{
    const uint64_t package = BIT(c->local->package);
    struct td td;

    TRY(td_lock(c, &td, c->in.rcx, LOCK_EXCLUSIVE, OPERAND_RCX));
    if (td.tdr->fatal)
        return td_check_keyed(c, &td, TDX_TD_FATAL);
    if (td.tdr->lifecycle_state != TD_HKID_ASSIGNED)
        return REFUSE(c, TDX_LIFECYCLE_STATE_INCORRECT,
                      "TD {x} has its key on every package already, or is being torn down", td.hpa);
    if (td.tdr->pkg_config_bitmap & package)
        return REFUSE(c, TDX_KEY_CONFIGURED, "package {d} has the key of TD {x} already",
                      c->local->package, td.hpa);
    TRY(keyid_program(c, td.hkid));

    td.tdr->pkg_config_bitmap |= package;
    if (td.tdr->pkg_config_bitmap == c->global->pkg_config_bitmap)
        td.tdr->lifecycle_state = TD_KEYS_CONFIGURED;
    return TDX_SUCCESS;
}

static void initialize_tdcs_page(struct call *c, uint64_t hpa, unsigned role)
{
    if (role == TDCS_PAGE_SEPT_ROOT)
        sept_init_table(c, hpa, 0);
    else if (role >= TDCS_PAGE_L2_SEPT_ROOT)
        sept_init_table(c, hpa, role - TDCS_PAGE_L2_SEPT_ROOT + 1);
    else if (role == TDCS_PAGE_MSR_BITMAPS)
        hw_fill(c->lp, hpa, PAGE_BYTES, UINT64_MAX, UINT64_MAX);
    else
        hw_fill(c->lp, hpa, PAGE_BYTES, 0, 0);
}

tdx_status tdh_mng_addcx(struct call *c)
{
    struct td td;
    struct page page;

    TRY(td_lock(c, &td, c->in.rdx, LOCK_EXCLUSIVE, OPERAND_RDX));
    TRY(td_check_keyed(c, &td, TDX_TD_FATAL));
    const unsigned role = td.tdr->num_tdcx;
    if (role >= TDCS_MAX_PAGES)
        return REFUSE(c, TDX_TDCX_NUM_INCORRECT, "TD {x} has all {d} TDCS pages that it can use",
                      td.hpa, TDCS_MAX_PAGES);
    TRY(page_lock_free(c, &page, c->in.rcx, PAGE_4K, OPERAND_RCX));

    /* The page is overwritten even if one of the last two checks fails. */
    const uint64_t hpa = td_hpa(c, &td, page.hpa);
    initialize_tdcs_page(c, hpa, role);
    if (role + 1 == TDCS_MIN_PAGES) {
        td_map_tdcs(c, &td);
        TRY(entropy_rdseed(c, td.tdcs->mig_enc_key, COUNT_OF(td.tdcs->mig_enc_key)));
    } else if (role >= TDCS_MIN_PAGES) {
        TRY(td_check_state(c, &td, LOCK_NONE));
    }

    td.tdr->tdcx_pa[role] = hpa;
    td.tdr->num_tdcx++;
    page_assign(c, &page, PT_TDCX, &td);
    return TDX_SUCCESS;
}
