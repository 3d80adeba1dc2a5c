/* The MBMD that heads a bundle: its buffer, its checks and its MAC. The buffer is always in R8. */
#ifndef MODULE_MIG_MBMD_H
#define MODULE_MIG_MBMD_H

#include "module/mig/stream.h"

/* The members of `detail`. */
#define MBMD_COUNT     BITS(15, 0) /* NUM_GPAS, VP_INDEX or NUM_F_MIGS */
#define MBMD_SYS_PAGES BITS(39, 32)

/* ---- The host's buffer ---- */

tdx_status mbmd_check_buffer(struct call *c);

/* These follow mbmd_check_buffer(). */
void mbmd_load(struct call *c, struct tdxsim_mbmd *mbmd);
void mbmd_store(struct call *c, const struct tdxsim_mbmd *mbmd);

/* ---- Making one ---- */

/* For the stream's next bundle, with a new IV counter and no MAC yet. */
struct tdxsim_mbmd mbmd_make(const struct stream *stream, enum tdxsim_mb_type type,
                             uint64_t detail);

/* ---- Checking one. These fail with TDX_INVALID_MBMD. ---- */

/* Size, version, stream and type, and that no bit of `detail` is set beyond `detail_bits`. */
tdx_status mbmd_check_form(struct call *c, const struct td *td, const struct tdxsim_mbmd *mbmd,
                           unsigned index, enum tdxsim_mb_type type, uint64_t detail_bits);
tdx_status mbmd_check_epoch(struct call *c, const struct td *td, const struct tdxsim_mbmd *mbmd);
tdx_status mbmd_check_turn(struct call *c, const struct tdxsim_mbmd *mbmd, uint32_t mb_counter);

/* ---- The MAC of an MBMD that stands alone: that of memory, or a token ---- */

void mbmd_seal(struct call *c, const struct stream *stream, struct tdxsim_mbmd *mbmd);
tdx_status mbmd_verify(struct call *c, const struct stream *stream, const struct tdxsim_mbmd *mbmd);

/* ---- The MAC of a state bundle, which runs over the stream context's MBMD and then its pages ---
 */

void mbmd_start_message(struct call *c, const struct stream *stream);
void mbmd_add_page(struct call *c, struct migsc *context, enum hw_gcm_direction direction,
                   void *out, const void *in);
tdx_status mbmd_verify_message(struct call *c, const struct stream *stream);

/* ---- The IV of any message ---- */

struct mig_iv {
    uint64_t counter;
    uint16_t stream;
    uint16_t zero;
};

#endif
