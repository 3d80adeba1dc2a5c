/* MRTD, the build-time measurement: TDH.MR.EXTEND and TDH.MR.FINALIZE. */
#include <string.h>

#include "abi/leaves.h"
#include "module/fatal.h"
#include "module/mem/sept.h"
#include "module/mr/measure.h"

#define EXTEND_BYTES 256U

/* The block that goes into the hash for each step of the build. */
struct build_record {
    char operation[16];
    uint64_t gpa;
    uint8_t zero[104];
};

_Static_assert(sizeof(struct build_record) == HW_SHA384_BLOCK, "a record is one block");

static unsigned queued_blocks(const struct tdcs *tdcs)
{
    return min_u64(tdcs->mrtd_queued, TD_MRTD_QUEUE);
}

static void hash_queue(struct tdcs *tdcs)
{
    hw_sha384_blocks(&tdcs->mrtd_context, tdcs->mrtd_queue, queued_blocks(tdcs));
    tdcs->mrtd_queued = 0;
}

/*
 * Queues a record, and returns the room for `blocks` more after it. Hashing several steps at once
 * is faster, the more so since it need not wait for this step's walk of the Secure EPT.
 */
static void *add_record(struct tdcs *tdcs, const struct build_record *kind, uint64_t gpa,
                        unsigned blocks)
{
    if (queued_blocks(tdcs) + 1 + blocks > TD_MRTD_QUEUE)
        hash_queue(tdcs);

    struct build_record *record = (struct build_record *)tdcs->mrtd_queue[tdcs->mrtd_queued];

    *record = *kind;
    record->gpa = gpa;
    tdcs->mrtd_queued += 1 + blocks;
    return record + 1;
}

void mrtd_start(struct call *c, struct td *td)
{
    hw_sha384_start(&td->tdcs->mrtd_context);
    td->tdcs->mrtd_queued = 0;
    td->tdcs->mrtd_context_version = TD_MRTD_CONTEXT_VERSION;
    c->global->td_build_count++;
}

tdx_status mrtd_check(struct call *c, const struct td *td)
{
    if (unlikely(c->global->update_compatibility) &&
        td->tdcs->mrtd_context_version != TD_MRTD_CONTEXT_VERSION)
        return REFUSE(c, TDX_INCOMPATIBLE_MRTD_CONTEXT,
                      "another version of the module began to measure TD {x}; build it again",
                      td->hpa);
    return TDX_SUCCESS;
}

void mrtd_add_page(struct td *td, uint64_t gpa)
{
    static const struct build_record kind = {.operation = "MEM.PAGE.ADD"};

    add_record(td->tdcs, &kind, gpa, 0);
}

void mrtd_end_build(struct call *c, struct td *td, unsigned fatal_id)
{
    if (!td->tdcs->mrtd_context_version)
        return;
    td->tdcs->mrtd_context_version = 0;
    module_require(c, c->global->td_build_count-- > 0, fatal_id,
                   "a TD that was not counted as being built has ended its build");
}

FLAT tdx_status tdh_mr_extend(struct call *c)
{
    static const struct build_record kind = {.operation = "MR.EXTEND"};
    const uint64_t gpa = c->in.rcx;
    struct sept_entry entry;
    struct td td;

    c->out->rcx = 0;
    c->out->rdx = 0;
    /* The exclusive lock on the TDR also holds the Secure EPT still. */
    TRY(td_open(c, &td, c->in.rdx, OPERAND_RDX, LOCK_EXCLUSIVE, LOCK_NONE));
    if (!is_aligned(gpa, EXTEND_BYTES))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX, "GPA {x} is not aligned to 256 bytes",
                      gpa);
    TRY(sept_find_page(c, &td, gpa, TDX_EPT_ENTRY_NOT_PRESENT, &entry));
    if (!sept_allows(c, entry.value))
        return REFUSE(c, TDX_EPT_ENTRY_NOT_PRESENT, "GPA {x} is {sept_state}, and must be MAPPED",
                      gpa, septe_state(entry.value));
    TRY(mrtd_check(c, &td));

    const uint64_t hpa = td_hpa(c, &td, septe_translate(entry.value, entry.level, gpa));
    const void *chunk = hw_map_ro(c->lp, hpa, EXTEND_BYTES);

    memcpy(add_record(td.tdcs, &kind, gpa, EXTEND_BYTES / HW_SHA384_BLOCK), chunk, EXTEND_BYTES);
    return TDX_SUCCESS;
}

tdx_status tdh_mr_finalize(struct call *c)
{
    struct td td;

    TRY(td_open(c, &td, c->in.rcx, OPERAND_RCX, LOCK_EXCLUSIVE, LOCK_NONE));
    if (td.tdcs->num_vcpus == 0)
        return REFUSE(c, TDX_NO_VCPUS, "TD {x} has no VCPU that has been through TDH.VP.INIT",
                      td.hpa);
    TRY(mrtd_check(c, &td));

    mrtd_end_build(c, &td, 357);
    hash_queue(td.tdcs);
    hw_sha384_finish(&td.tdcs->mrtd_context, td.tdcs->mrtd);
    servtd_hash_update(&td);
    td.tdcs->op_state = OP_STATE_RUNNABLE;
    return TDX_SUCCESS;
}
