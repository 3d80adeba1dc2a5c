/* TDINFO, a TD's identity, and the parts of it that change after the build: RTMRs and SERVTD_HASH.
 */
#include <string.h>

#include "abi/leaves.h"
#include "module/mr/buffer.h"
#include "module/mr/measure.h"

#define RTMR_DATA_ALIGNMENT 64U

/* One binding as SERVTD_HASH takes it. */
struct __attribute__((packed)) servtd_record {
    uint8_t info_hash[HW_SHA384_SIZE];
    uint16_t type;
    uint64_t attributes;
};

_Static_assert(TD_MAX_SERVTDS == 1, "more bindings would have to be sorted before hashing");

void servtd_hash_update(struct td *td)
{
    const struct servtd_binding *binding = &td->tdcs->servtd_bindings_table[0];
    struct servtd_record record = {.type = binding->type, .attributes = binding->attributes};

    memcpy(record.info_hash, binding->info_hash, sizeof(record.info_hash));
    if (binding->state == SERVTD_NOT_BOUND)
        memset(td->tdcs->servtd_hash, 0, sizeof(td->tdcs->servtd_hash));
    else
        hw_sha384(&record, sizeof(record), td->tdcs->servtd_hash);
}

static void load_digest(uint8_t *digest, const _Atomic uint64_t *words)
{
    for (size_t i = 0; i < TD_DIGEST_WORDS; i++) {
        uint64_t word = atomic_load_explicit(&words[i], memory_order_relaxed);
        memcpy(digest + i * sizeof(word), &word, sizeof(word));
    }
}

static void store_digest(_Atomic uint64_t *words, const uint8_t *digest)
{
    for (size_t i = 0; i < TD_DIGEST_WORDS; i++) {
        uint64_t word;
        memcpy(&word, digest + i * sizeof(word), sizeof(word));
        atomic_store_explicit(&words[i], word, memory_order_relaxed);
    }
}

static void copy_unless(unsigned ignored, uint8_t *to, const uint8_t *from)
{
    if (!ignored)
        memcpy(to, from, HW_SHA384_SIZE);
}

void tdinfo_gather(const struct td *td, unsigned ignored, struct tdxsim_tdinfo *info)
{
    const struct tdcs *tdcs = td->tdcs;

    *info = (struct tdxsim_tdinfo){
        .attributes = ignored & TDINFO_ATTRIBUTES ? 0 : tdcs->attributes,
        .xfam = ignored & TDINFO_XFAM ? 0 : tdcs->xfam,
    };
    copy_unless(ignored & TDINFO_MRTD, info->mrtd, tdcs->mrtd);
    copy_unless(ignored & TDINFO_MRCONFIGID, info->mrconfigid, tdcs->mrconfigid);
    copy_unless(ignored & TDINFO_MROWNER, info->mrowner, tdcs->mrowner);
    copy_unless(ignored & TDINFO_MROWNERCONFIG, info->mrownerconfig, tdcs->mrownerconfig);
    for (unsigned i = 0; i < TD_RTMRS; i++)
        if (!(ignored & TDINFO_RTMR0 << i))
            load_digest(info->rtmr[i], tdcs->rtmr[i]);
    copy_unless(ignored & TDINFO_SERVTD_HASH, info->servtd_hash, tdcs->servtd_hash);
}

/* Readers of the RTMRs may all get here at once, and they store the same hash. */
static void hash_with_cache(struct tdcs *tdcs, const struct tdxsim_tdinfo *info,
                            uint8_t hash[HW_SHA384_SIZE])
{
    if (tdcs->last_teeinfo_hash_valid) {
        load_digest(hash, tdcs->last_teeinfo_hash);
        return;
    }
    hw_sha384(info, sizeof(*info), hash);
    store_digest(tdcs->last_teeinfo_hash, hash);
    tdcs->last_teeinfo_hash_valid = true;
}

tdx_status tdinfo_measure(struct call *c, const struct td *td, unsigned ignored,
                          struct tdxsim_tdinfo *info, uint8_t hash[HW_SHA384_SIZE])
{
    struct lock *lock = &td->tdcs->rtmr_lock.lock;

    TRY(lock_acquire(c, lock, c->td ? LOCK_BY_GUEST : LOCK_BY_HOST, LOCK_SHARED, OPERAND_RTMR));
    tdinfo_gather(td, ignored, info);
    if (ignored)
        hw_sha384(info, sizeof(*info), hash);
    else
        hash_with_cache(td->tdcs, info, hash);
    call_release(c, lock);
    return TDX_SUCCESS;
}

tdx_status tdg_mr_rtmr_extend(struct call *c)
{
    struct tdcs *tdcs = c->td->tdcs;
    const uint64_t index = c->in.rdx;
    uint8_t old_and_new[2][HW_SHA384_SIZE];
    uint8_t extended[HW_SHA384_SIZE];
    const void *data;

    TRY(guest_check_aligned(c, c->in.rcx, RTMR_DATA_ALIGNMENT, OPERAND_RCX));
    TRY(guest_map_ro(c, c->in.rcx, HW_SHA384_SIZE, GPA_PRIVATE_ONLY, OPERAND_RCX, &data));
    memcpy(old_and_new[1], data, HW_SHA384_SIZE);
    if (index >= TD_RTMRS)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RDX, "there is no RTMR {d}, only 0 to 3",
                      index);
    TRY(lock_as_guest(c, &tdcs->rtmr_lock, LOCK_EXCLUSIVE, OPERAND_RTMR));

    load_digest(old_and_new[0], tdcs->rtmr[index]);
    hw_sha384(old_and_new, sizeof(old_and_new), extended);
    store_digest(tdcs->rtmr[index], extended);
    tdcs->last_teeinfo_hash_valid = false;
    return TDX_SUCCESS;
}
