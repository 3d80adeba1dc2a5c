/* The fields of a TD that are more than storage to the host, the guest or a migration TD. */
#include "abi/cpuid.h"
#include "module/entropy.h"
#include "module/fatal.h"
#include "module/md/storage.h"
#include "module/state.h"
#include "module/virt/config.h"

#define USEC_PER_SECOND       UINT64_C(1000000)
#define MIN_LOCK_TIMEOUT_USEC UINT64_C(10000)
#define MAX_LOCK_TIMEOUT_USEC UINT64_C(100000000)

#define CPUID_PERFMON_EXTENSIONS 0x23

/* Only an export gets this far with the right to read it. */
tdx_status md_read_virtual_tsc(struct call *c, struct md_element *e)
{
    if (md_by_migration(e) && !e->writing)
        e->value = virt_tsc(e->td, hw_rdtsc(c->lp));
    return TDX_SUCCESS;
}

static uint64_t tsc_hz(struct call *c, unsigned fatal_id)
{
    uint64_t hz = c->global->caps.tsc_hz;

    module_require(c, hz > 0 && hz <= UINT32_MAX, fatal_id, "the TSC frequency is out of range");
    return hz;
}

/* The field is in microseconds, and is kept as 32 bits of TSC ticks; a long timeout wraps. */
tdx_status md_read_hp_lock_timeout(struct call *c, struct md_element *e)
{
    e->value = (uint32_t)e->value * USEC_PER_SECOND / tsc_hz(c, 236);
    return TDX_SUCCESS;
}

tdx_status md_import_hp_lock_timeout(struct call *c, struct md_element *e)
{
    if (e->value < MIN_LOCK_TIMEOUT_USEC || e->value > MAX_LOCK_TIMEOUT_USEC)
        return REFUSE_VALUE(c, "HP_LOCK_TIMEOUT of {d} microseconds is not from 10 ms to 100 s",
                            e->value);
    e->td->tdcs->hp_lock_timeout = (uint32_t)(e->value * tsc_hz(c, 237) / USEC_PER_SECOND);
    e->done = true;
    return TDX_SUCCESS;
}

tdx_status md_write_hp_lock_timeout(struct call *c, struct md_element *e)
{
    if (e->mask != UINT64_MAX)
        return REFUSE(c, TDX_METADATA_WR_MASK_NOT_VALID,
                      "HP_LOCK_TIMEOUT is written whole, with a mask of all ones");
    return md_import_hp_lock_timeout(c, e);
}

tdx_status md_read_num_cpuid_values(struct call *c, struct md_element *e)
{
    (void)c;
    e->value = ABI_CPUID_ROWS;
    return TDX_SUCCESS;
}

static bool is_left_out_of_export(const struct tdcs *tdcs, uint32_t leaf, int row)
{
    const struct tdxsim_cpuid *value = &tdcs->cpuid_values[row];

    return !tdcs->cpuid_valid[row] || (leaf == CPUID_PERFMON_EXTENSIONS &&
                                       !(value->eax | value->ebx | value->ecx | value->edx));
}

tdx_status md_read_cpuid_values(struct call *c, struct md_element *e)
{
    const struct tdcs *tdcs = e->td->tdcs;
    uint32_t leaf = id_cpuid_leaf(e->id);
    int row = virt_cpuid_row(leaf, id_cpuid_subleaf(e->id));
    bool inspecting = !e->writing && (md_by_host(e) || e->actor == TDXSIM_ACTOR_MIGTD);

    if (e->id & ID_CPUID_RESERVED)
        return REFUSE(c, TDX_METADATA_FIELD_ID_INCORRECT,
                      "bits 31:17 of a CPUID_VALUES field ID must be 0");
    if (inspecting && virt_cpuid_is_fixed0(tdcs->cpuid_fixed0_bitmap, leaf)) {
        e->value = 0;
        return TDX_SUCCESS;
    }
    if (row < 0 || !(tdcs->cpuid_valid[row] || md_by_migration(e)))
        return REFUSE(c, TDX_METADATA_FIELD_NOT_READABLE,
                      "the TD has no value for CPUID leaf {x}, subleaf {x}", leaf,
                      id_cpuid_subleaf(e->id));
    if (md_by_migration(e) && !e->writing && is_left_out_of_export(tdcs, leaf, row))
        return TDX_METADATA_FIELD_SKIP;

    e->index = row * e->field->info.elements + (e->id & ID_CPUID_ELEMENT);
    e->storage = md_locate(c, e);
    e->value = md_load(e->storage, sizeof(uint64_t));
    return TDX_SUCCESS;
}

/* A migration TD gets a new key each time that it starts to read one. */
tdx_status md_read_mig_enc_key(struct call *c, struct md_element *e)
{
    uint64_t *key = e->td->tdcs->mig_enc_key;
    uint64_t fresh[COUNT_OF(e->td->tdcs->mig_enc_key)];

    if (e->index != 0 || e->actor != TDXSIM_ACTOR_MIGTD || e->writing)
        return TDX_SUCCESS;

    tdx_status status = entropy_rdseed(c, fresh, COUNT_OF(fresh));
    for (size_t i = 0; i < COUNT_OF(fresh); i++)
        md_store(&key[i], sizeof(key[i]), fresh[i]);
    e->value = fresh[0];
    return status;
}

tdx_status md_write_mig_dec_key(struct call *c, struct md_element *e)
{
    (void)c;
    e->td->tdcs->mig_dec_key_set = true;
    return TDX_SUCCESS;
}

tdx_status md_write_mig_version(struct call *c, struct md_element *e)
{
    if (e->value > min_u64(ABI_SYS_MAX_EXPORT_VERSION, ABI_SYS_MAX_IMPORT_VERSION))
        return REFUSE_VALUE(c, "this module has no migration protocol version {d}", e->value);
    return TDX_SUCCESS;
}

tdx_status md_write_if_unlocked(struct call *c, struct md_element *e)
{
    if (!(e->td->tdcs->td_ctls & TD_CTLS_LOCK))
        return TDX_SUCCESS;
    if (e->value != e->old)
        return REFUSE_VALUE(c, "the guest has set TD_CTLS.LOCK, which freezes field {x}", e->id);
    e->done = true;
    return TDX_SUCCESS;
}

tdx_status md_write_paravirt_ctls(struct call *c, struct md_element *e)
{
    TRY(md_write_if_unlocked(c, e));
    if (e->done)
        return TDX_SUCCESS;
    e->td->tdcs->feature_paravirt_ctls = e->value;
    virt_update_cpuid_flags(e->td);
    e->done = true;
    return TDX_SUCCESS;
}

tdx_status md_write_td_ctls(struct call *c, struct md_element *e)
{
    struct tdcs *tdcs = e->td->tdcs;
    uint64_t changed = e->value ^ e->old;

    TRY(md_write_if_unlocked(c, e));
    if (e->done)
        return TDX_SUCCESS;
    if ((changed & TD_CTLS_PENDING_VE_DISABLE) &&
        !(tdcs->config_flags & TD_CONFIG_FLEXIBLE_PENDING_VE))
        return REFUSE_VALUE(c, "TD_CTLS.PENDING_VE_DISABLE can change only if the host set "
                               "CONFIG_FLAGS.FLEXIBLE_PENDING_VE");
    if (e->value & TD_CTLS_REDUCE_VE)
        e->value |= TD_CTLS_ENUM_TOPOLOGY | TD_CTLS_VIRT_CPUID2;
    if ((e->value & TD_CTLS_ENUM_TOPOLOGY) && !tdcs->topology_enum_configured)
        return REFUSE_VALUE(c, "ENUM_TOPOLOGY and REDUCE_VE need a topology from the host: "
                               "CPUID leaf 0x1F, and an x2APIC ID in each TDH.VP.INIT");

    tdcs->td_ctls = e->value;
    if (changed & TD_CTLS_REDUCE_VE)
        virt_update_cpuid_flags(e->td);
    e->done = true;
    return TDX_SUCCESS;
}
