/*
 * TD-preserving update: TDH.SYS.SHUTDOWN leaves the module's state in the handoff pages, and
 * TDH.SYS.UPDATE of the next module takes it up. TDs need no part in it, being outside the SEAM
 * range.
 */
#include <string.h>

#include "abi/leaves.h"
#include "module/sys/handoff.h"
#include "module/sys/identity.h"
#include "module/sys/tdmr.h"

#define SHUTDOWN_HANDOFF_VERSION BITS(15, 0)
#define SHUTDOWN_RESERVED        BITS(63, 17)

/* The details of TDX_UPDATE_COMPATIBILITY_SENSITIVE: a cause, and above it a count. */
#define SENSITIVE_BUILD     0U
#define SENSITIVE_MIGRATION 1U
#define SENSITIVE_COUNT     BITS(31, 16)

#define HANDED_PAGES  (GLOBAL_PAGES - GLOBAL_PAGE_KOT)
#define HANDOFF_MAGIC UINT64_C(0x31306d6973786474) /* "tdxsim01" */

/* What Intel's module hands over. A host can read the figure, so ours is padded to it. */
#define HANDOFF_DATA_BYTES 53391U
_Static_assert((1 + HANDED_PAGES) * PAGE_BYTES <= HANDOFF_DATA_BYTES, "the loader keeps all of it");

/* The first handoff page. Copies of global pages follow it. */
struct handoff {
    struct handoff_header header;
    uint64_t magic; /* DEPARTURE: the rest is in our layout, so a module image cannot take part. */
    uint32_t tdmr_count;
    uint32_t pkg_config_bitmap;
    uint16_t hkid;
    uint16_t td_build_count;
    uint16_t mig_interrupted_count;
    uint8_t dynamic_pamt;
};

static struct handoff *map_handoff(struct call *c)
{
    return hw_map_own(c->lp, c->hw->handoff_hpa, sizeof(struct handoff));
}

static void *handed_page(struct call *c, unsigned index)
{
    return hw_map_own(c->lp, c->hw->handoff_hpa + (1 + index) * PAGE_BYTES, PAGE_BYTES);
}

static void save_handoff(struct call *c, uint16_t version)
{
    const struct module_global *global = c->global;

    for (unsigned i = 0; i < HANDED_PAGES; i++)
        memcpy(handed_page(c, i), global_page(c, GLOBAL_PAGE_KOT + i, PAGE_BYTES), PAGE_BYTES);
    *map_handoff(c) = (struct handoff){
        .header.valid = true,
        .header.hv = version,
        .header.size = HANDOFF_DATA_BYTES,
        .magic = HANDOFF_MAGIC,
        .tdmr_count = global->tdmr_count,
        .pkg_config_bitmap = global->pkg_config_bitmap,
        .hkid = global->hkid,
        .td_build_count = global->td_build_count,
        .mig_interrupted_count = global->mig_interrupted_count,
        .dynamic_pamt = global->dynamic_pamt,
    };
}

static void load_handoff(struct call *c, const struct handoff *handoff)
{
    struct module_global *global = c->global;

    for (unsigned i = 0; i < HANDED_PAGES; i++)
        memcpy(global_page(c, GLOBAL_PAGE_KOT + i, PAGE_BYTES), handed_page(c, i), PAGE_BYTES);
    global->pkg_config_bitmap = handoff->pkg_config_bitmap;
    global->hkid = handoff->hkid;
    global->hkid_bits = hpa_with_keyid(c, 0, handoff->hkid);
    tdmr_publish(c, handoff->tdmr_count);
    global->td_build_count = handoff->td_build_count;
    global->mig_interrupted_count = handoff->mig_interrupted_count;
    global->dynamic_pamt = handoff->dynamic_pamt;
}

static tdx_status check_alone(struct call *c)
{
    const uint64_t first_local = c->hw->local_hpa - c->hw->lp_index * PAGE_BYTES;

    for (unsigned lp = 0; lp < c->hw->sysinfo->lp_count; lp++) {
        /* Writable, so that we see the LP's own copy of the page even just after a snapshot. */
        const struct module_local *local =
            hw_map_own(c->lp, first_local + lp * PAGE_BYTES, LINE_BYTES);
        if (lp != c->hw->lp_index && local->busy)
            return REFUSE(c, TDX_SYS_BUSY, "LP {d} is in a SEAMCALL, or running a TD", lp);
    }
    return TDX_SUCCESS;
}

static tdx_status check_nothing_sensitive(struct call *c)
{
    const tdx_status sensitive = TDX_UPDATE_COMPATIBILITY_SENSITIVE;
    const unsigned builds = c->global->td_build_count;
    const unsigned migrations = c->global->mig_interrupted_count;

    if (builds)
        return REFUSE(c, field_set(sensitive | SENSITIVE_BUILD, SENSITIVE_COUNT, builds),
                      "{d} TDs are between TDH.MNG.INIT and TDH.MR.FINALIZE", builds);
    if (migrations)
        return REFUSE(c, field_set(sensitive | SENSITIVE_MIGRATION, SENSITIVE_COUNT, migrations),
                      "{d} interrupted migration calls have not been resumed", migrations);
    return TDX_SUCCESS;
}

tdx_status tdh_sys_shutdown(struct call *c)
{
    const struct hw_sysinfo *loaded = c->hw->sysinfo;
    const uint16_t version = (uint16_t)field_get(c->in.rcx, SHUTDOWN_HANDOFF_VERSION);
    const uint16_t oldest = loaded->no_downgrade ? loaded->module_hv : loaded->min_update_hv;

    if (c->in.rcx & SHUTDOWN_RESERVED)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX, "RCX {x} sets reserved bits",
                      c->in.rcx);
    if (version < oldest || version < loaded->min_update_hv || version > loaded->module_hv)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX,
                      "this module writes handoff versions {d} to {d}, not {d}", oldest,
                      loaded->module_hv, version);
    TRY(module_lock(c));

    /* Turn new calls away first, so that none can slip in behind the checks. */
    c->global->sys_state = SYS_SHUTDOWN;
    tdx_status status = check_alone(c);
    if (status == TDX_SUCCESS && (c->in.rcx & TDXSIM_SYS_SHUTDOWN_AVOID_COMPAT_SENSITIVE))
        status = check_nothing_sensitive(c);
    if (status == TDX_SUCCESS)
        save_handoff(c, version);
    else
        c->global->sys_state = SYS_READY;
    return status;
}

static tdx_status check_handoff(struct call *c, const struct handoff *handoff)
{
    const struct hw_sysinfo *loaded = c->hw->sysinfo;

    if (!handoff->header.valid)
        return REFUSE(c, TDX_SYS_INVALID_HANDOFF,
                      "no module has left handoff data with TDH.SYS.SHUTDOWN");
    if (handoff->header.hv < loaded->min_update_hv || handoff->header.hv > loaded->module_hv)
        return REFUSE(c, TDX_SYS_INVALID_HANDOFF,
                      "this module reads handoff versions {d} to {d}, not {d}",
                      loaded->min_update_hv, loaded->module_hv, handoff->header.hv);
    if (handoff->magic != HANDOFF_MAGIC)
        return REFUSE(c, TDX_SYS_INVALID_HANDOFF,
                      "the built-in module cannot take over from a module image");
    return TDX_SUCCESS;
}

static tdx_status enable_features(struct call *c)
{
    const uint64_t unknown = c->in.r9 & ~module_features(c);

    if (c->version > 1)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RAX, "TDH.SYS.UPDATE has no version {d}",
                      c->version);
    if (unknown)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R9,
                      "R9 enables {x}, which TDX_FEATURES0 lacks", unknown);
    if (c->in.r10)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R10, "R10 is reserved, and must be 0");
    c->global->update_compatibility = (c->in.r9 & ABI_FEATURE_UPDATE_COMPATIBILITY) != 0;
    return TDX_SUCCESS;
}

tdx_status tdh_sys_update(struct call *c)
{
    struct module_global *global = c->global;

    TRY(module_lock(c));
    if (global->sys_state != SYS_INIT_DONE)
        return REFUSE(c, TDX_SYS_STATE_INCORRECT,
                      "TDH.SYS.UPDATE comes after TDH.SYS.INIT, in place of TDH.SYS.CONFIG");
    if (global->num_init_lps < global->num_lps)
        return REFUSE(c, TDX_SYS_STATE_INCORRECT, "TDH.SYS.LP.INIT has run on {d} of {d} LPs",
                      global->num_init_lps, global->num_lps);

    struct handoff *handoff = map_handoff(c);
    TRY(check_handoff(c, handoff));
    load_handoff(c, handoff);
    if (c->version > 0)
        TRY(enable_features(c));

    handoff->header.valid = false;
    handoff->header.size = 0;
    global->sys_state = SYS_READY;
    return TDX_SUCCESS;
}

/* Kept for hosts that were written for the first modules. */
tdx_status tdh_sys_lp_shutdown(struct call *c)
{
    (void)c;
    return TDX_SUCCESS;
}
