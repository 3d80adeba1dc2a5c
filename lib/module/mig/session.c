/* The start of a session, and the leaves that only change its phase: PAUSE, COMMIT and END. */
#include "module/mig/session.h"

#include <string.h>

#include "abi/leaves.h"
#include "module/entropy.h"
#include "module/fatal.h"
#include "module/mig/stream.h"

#define FATAL_VCPUS_IN_EPOCH 133

tdx_status session_check_streams(struct call *c, const struct td *td)
{
    if (stream_count(td) == 0)
        return REFUSE(c, TDX_MIN_MIGS_NOT_CREATED,
                      "TDH.MIG.STREAM.CREATE has given TD {x} {d} stream(s), and it needs one for "
                      "each direction",
                      td->hpa, td->tdcs->num_migs);
    return TDX_SUCCESS;
}

tdx_status session_check_key_set(struct call *c, const struct td *td)
{
    if (!td->tdcs->mig_dec_key_set)
        return REFUSE(c, TDX_MIGRATION_DECRYPTION_KEY_NOT_SET,
                      "the migration TD has not written MIG_DEC_KEY of TD {x}, as it must before "
                      "every session",
                      td->hpa);
    return TDX_SUCCESS;
}

tdx_status session_start(struct call *c, const struct td *td)
{
    struct tdcs *tdcs = td->tdcs;
    uint64_t next_key[COUNT_OF(tdcs->mig_enc_key)];

    memcpy(tdcs->mig_enc_working_key, tdcs->mig_enc_key, sizeof(next_key));
    TRY(entropy_rdseed(c, next_key, COUNT_OF(next_key)));
    memcpy(tdcs->mig_enc_key, next_key, sizeof(next_key));
    memcpy(tdcs->mig_dec_working_key, tdcs->mig_dec_key, sizeof(next_key));
    tdcs->mig_dec_key_set = false;

    tdcs->mig_working_version = tdcs->mig_version;
    tdcs->mig_epoch = 0;
    tdcs->total_mb_count = 0;
    streams_reset(c, td);
    return TDX_SUCCESS;
}

/* With the TDR locked exclusively no VCPU runs, and the op state needs no lock of its own. */
static tdx_status open_alone(struct call *c, struct td *td)
{
    return td_open(c, td, c->in.rcx, OPERAND_RCX, LOCK_EXCLUSIVE, LOCK_NONE);
}

tdx_status tdh_export_pause(struct call *c)
{
    struct td td;

    TRY(open_alone(c, &td));
    module_require(c, td.tdcs->refcount[0] == 0 && td.tdcs->refcount[1] == 0, FATAL_VCPUS_IN_EPOCH,
                   "a TD that is not running has VCPUs in a TLB epoch");

    /* Should the export be aborted, each VCPU then flushes its TLB before it runs again. */
    td.tdcs->td_epoch++;
    td.tdcs->op_state = OP_STATE_PAUSED_EXPORT;
    return TDX_SUCCESS;
}

tdx_status tdh_import_commit(struct call *c)
{
    struct td td;

    TRY(open_alone(c, &td));
    td.tdcs->import_count++;
    td.tdcs->op_state = OP_STATE_LIVE_IMPORT;
    return TDX_SUCCESS;
}

tdx_status tdh_import_end(struct call *c)
{
    struct td td;

    TRY(open_alone(c, &td));
    if (td_op_state(&td) != OP_STATE_LIVE_IMPORT)
        td.tdcs->import_count++;
    td.tdcs->op_state = OP_STATE_RUNNABLE;
    return TDX_SUCCESS;
}
