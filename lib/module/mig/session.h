/* How a migration session starts, and how an import fails. */
#ifndef MODULE_MIG_SESSION_H
#define MODULE_MIG_SESSION_H

#include "module/td.h"

/* Marks a status after which the TD can only be torn down. */
#define IMPORT_FAILED BIT(61)

/* The lock on the session as a whole: shared while memory moves, exclusive to change the epoch. */
static inline tdx_status session_lock(struct call *c, const struct td *td, enum lock_mode mode)
{
    return lock_take(c, &td->tdcs->mig_lock, mode, OPERAND_MIG);
}

tdx_status session_check_streams(struct call *c, const struct td *td);
tdx_status session_check_key_set(struct call *c, const struct td *td);

/* Puts the keys that the migration TD exchanged to work, and draws a new one for next time. */
tdx_status session_start(struct call *c, const struct td *td);

/* Ends the import for good unless `status` is TDX_SUCCESS. Returns the status as the host sees it.
 */
static inline tdx_status import_require(const struct td *td, tdx_status status)
{
    if (status == TDX_SUCCESS)
        return status;
    td->tdcs->op_state = OP_STATE_FAILED_IMPORT;
    return status | IMPORT_FAILED;
}

#endif
