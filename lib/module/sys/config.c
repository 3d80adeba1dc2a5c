/* TDH.SYS.CONFIG and TDH.SYS.KEY.CONFIG: giving the module its memory and its key. */
#include "abi/leaves.h"
#include "module/keyid.h"
#include "module/pamt_tree.h"
#include "module/sys/tdmr.h"

/* A node of the dynamic PAMT has room for addresses of this width. */
#define DYNAMIC_PAMT_ADDRESS_BITS 48

void tdmr_publish(struct call *c, unsigned count)
{
    for (unsigned i = 0; i < count; i++) {
        const struct tdmr *tdmr = tdmr_at(c, i);
        struct tdmr_span *span = &c->global->tdmrs[i];

        span->base = (uint32_t)(tdmr->info.base / GIB);
        span->end = span->base + (uint32_t)(tdmr->info.size / GIB);
        span->ready_end = span->base + (uint32_t)(tdmr->initialized / GIB);
        for (unsigned level = PAGE_4K; level <= PAGE_1G; level++)
            pamt_place(span, level, tdmr_pamt(&tdmr->info, level).base | c->global->hkid_bits);
    }
    c->global->tdmrs[count] = TDMR_SPAN_END;
    c->global->tdmr_count = count;
}

/* As in Intel's module, the KeyID stays reserved even if the call goes on to fail. */
static tdx_status take_options(struct call *c)
{
    struct module_global *global = c->global;

    TRY(keyid_check_private(c, c->in.r8 & ~TDXSIM_SYS_CONFIG_DYNAMIC_PAMT, OPERAND_R8));
    global->hkid = (uint16_t)c->in.r8;
    global->hkid_bits = hpa_with_keyid(c, 0, global->hkid);
    kot_entry(c, global->hkid)->state = KOT_RESERVED;

    global->dynamic_pamt = (c->in.r8 & TDXSIM_SYS_CONFIG_DYNAMIC_PAMT) != 0;
    if (global->dynamic_pamt && global->hkid_start_bit > DYNAMIC_PAMT_ADDRESS_BITS)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R8,
                      "dynamic PAMT allows 48 address bits below the KeyID, and there are {d}",
                      global->hkid_start_bit);
    return TDX_SUCCESS;
}

static tdx_status take_tdmr(struct call *c, unsigned index)
{
    const uint64_t *pointer =
        hw_map_ro(c->lp, c->in.rcx + index * sizeof(*pointer), sizeof(*pointer));
    const uint64_t hpa = *pointer;
    const struct tdxsim_tdmr_info *info;

    if (!is_aligned(hpa, TDXSIM_TDMR_INFO_ALIGN) || !hpa_is_shared(c, hpa, TDXSIM_TDMR_INFO_ALIGN))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX,
                      "pointer {d} of the array, {x}, is not shared memory aligned to 512 bytes",
                      index, hpa);
    info = hw_map_ro(c->lp, hpa, sizeof(*info));
    *tdmr_at(c, index) = (struct tdmr){.info = *info};
    return tdmr_check(c, index);
}

tdx_status tdh_sys_config(struct call *c)
{
    struct module_global *global = c->global;
    const uint64_t count = c->in.rdx;

    TRY(module_lock(c));
    if (global->sys_state == SYS_INIT_PENDING)
        return REFUSE(c, TDX_SYS_CONFIG_NOT_PENDING, "TDH.SYS.INIT has not run");
    if (global->sys_state != SYS_INIT_DONE)
        return REFUSE(c, TDX_SYS_CONFIG_NOT_PENDING, "the module is configured already");
    if (global->num_init_lps < global->num_lps)
        return REFUSE(c, TDX_SYS_CONFIG_NOT_PENDING, "TDH.SYS.LP.INIT has run on {d} of {d} LPs",
                      global->num_init_lps, global->num_lps);

    TRY(hpa_check_shared(c, c->in.rcx, TDXSIM_TDMR_INFO_ALIGN, OPERAND_RCX));
    if (count < 1 || count > MAX_TDMRS)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RDX,
                      "there are {d} TDMRs, and there must be from 1 to {d}", count, MAX_TDMRS);
    TRY(take_options(c));
    for (unsigned i = 0; i < count; i++)
        TRY(take_tdmr(c, i));

    tdmr_publish(c, (unsigned)count);
    global->pkg_config_bitmap = 0;
    global->sys_state = SYS_CONFIG_DONE;
    return TDX_SUCCESS;
}

tdx_status tdh_sys_key_config(struct call *c)
{
    struct module_global *global = c->global;
    const uint32_t package = 1U << c->local->package;

    TRY(module_lock(c));
    if (global->sys_state < SYS_CONFIG_DONE)
        return REFUSE(c, TDX_SYS_KEY_CONFIG_NOT_PENDING, "TDH.SYS.CONFIG has not run");
    if (global->sys_state != SYS_CONFIG_DONE)
        return REFUSE(c, TDX_SYS_KEY_CONFIG_NOT_PENDING,
                      "every package has the module's key already");
    if (global->pkg_config_bitmap & package)
        return REFUSE(c, TDX_KEY_CONFIGURED, "package {d} has the module's key already",
                      c->local->package);
    TRY(keyid_program(c, global->hkid));

    global->pkg_config_bitmap |= package;
    if (++global->num_init_pkgs == global->num_pkgs)
        global->sys_state = SYS_READY;
    return TDX_SUCCESS;
}
