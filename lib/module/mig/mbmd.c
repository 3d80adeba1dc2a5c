/* Making and checking MBMDs. */
#include "module/mig/mbmd.h"

#include <string.h>

#include "module/fatal.h"

#define BUFFER_HPA  BITS(51, 0)
#define BUFFER_SIZE BITS(63, 52)

#define AAD_BYTES offsetof(struct tdxsim_mbmd, mac)

tdx_status mbmd_check_buffer(struct call *c)
{
    const uint64_t size = field_get(c->in.r8, BUFFER_SIZE);

    if (size < sizeof(struct tdxsim_mbmd))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R8,
                      "bits 63:52 of R8 give the MBMD's buffer {d} bytes, and it needs {d}", size,
                      sizeof(struct tdxsim_mbmd));
    return hpa_check_shared(c, c->in.r8 & BUFFER_HPA, TDXSIM_MBMD_ALIGN, OPERAND_R8);
}

void mbmd_load(struct call *c, struct tdxsim_mbmd *mbmd)
{
    memcpy(mbmd, hw_map_ro(c->lp, c->in.r8 & BUFFER_HPA, sizeof(*mbmd)), sizeof(*mbmd));
}

void mbmd_store(struct call *c, const struct tdxsim_mbmd *mbmd)
{
    memcpy(hw_map_rw(c->lp, c->in.r8 & BUFFER_HPA, sizeof(*mbmd)), mbmd, sizeof(*mbmd));
}

/* The IV counter moves on even if the bundle is never finished, so no IV is used twice. */
struct tdxsim_mbmd mbmd_make(const struct stream *stream, enum tdxsim_mb_type type, uint64_t detail)
{
    return (struct tdxsim_mbmd){
        .size = sizeof(struct tdxsim_mbmd),
        .mig_version = stream->td->tdcs->mig_working_version,
        .migs_index = stream->index,
        .mb_type = (uint8_t)type,
        .mb_counter = stream->context->mb_counter,
        .mig_epoch = stream->td->tdcs->mig_epoch,
        .iv_counter = ++stream->context->iv_counter,
        .detail = detail,
    };
}

tdx_status mbmd_check_form(struct call *c, const struct td *td, const struct tdxsim_mbmd *mbmd,
                           unsigned index, enum tdxsim_mb_type type, uint64_t detail_bits)
{
    if (mbmd->size != sizeof(*mbmd))
        return REFUSE(c, TDX_INVALID_MBMD, "the MBMD gives its size as {d}, and must have {d}",
                      mbmd->size, sizeof(*mbmd));
    if (mbmd->mig_version != td->tdcs->mig_working_version)
        return REFUSE(c, TDX_INVALID_MBMD, "the bundle is of version {d}, and the session of {d}",
                      mbmd->mig_version, td->tdcs->mig_working_version);
    if (mbmd->mb_type != type)
        return REFUSE(c, TDX_INVALID_MBMD, "the bundle is of type {d}, and {leaf} takes type {d}",
                      mbmd->mb_type, c->in.rax, type);
    if (mbmd->migs_index != index)
        return REFUSE(c, TDX_INVALID_MBMD, "the bundle was exported on stream {d}, not on {d}",
                      mbmd->migs_index, index);
    if (mbmd->reserved || (mbmd->detail & ~detail_bits))
        return REFUSE(c, TDX_INVALID_MBMD, "a reserved byte of the MBMD is not zero");
    return TDX_SUCCESS;
}

tdx_status mbmd_check_epoch(struct call *c, const struct td *td, const struct tdxsim_mbmd *mbmd)
{
    if (mbmd->mig_epoch != td->tdcs->mig_epoch)
        return REFUSE(c, TDX_INVALID_MBMD,
                      "the bundle is of epoch {x}, and the tokens have brought the import to {x}",
                      mbmd->mig_epoch, td->tdcs->mig_epoch);
    return TDX_SUCCESS;
}

tdx_status mbmd_check_turn(struct call *c, const struct tdxsim_mbmd *mbmd, uint32_t mb_counter)
{
    if (mbmd->mb_counter < mb_counter)
        return REFUSE(c, TDX_INVALID_MBMD,
                      "this is bundle {d} of stream {d}, and {d} is due: it has been imported",
                      mbmd->mb_counter, mbmd->migs_index, mb_counter);
    if (mbmd->mb_counter > mb_counter)
        return REFUSE(c, TDX_INVALID_MBMD,
                      "this is bundle {d} of stream {d}, and {d} is due: one is lost or late",
                      mbmd->mb_counter, mbmd->migs_index, mb_counter);
    return TDX_SUCCESS;
}

/* The two members that make the IV are left out of the additional data. */
static struct mig_iv take_iv(struct tdxsim_mbmd *mbmd)
{
    const struct mig_iv iv = {mbmd->iv_counter, mbmd->migs_index, 0};

    mbmd->iv_counter = 0;
    mbmd->migs_index = 0;
    return iv;
}

static void start_alone(struct call *c, const struct stream *stream,
                        enum hw_gcm_direction direction, struct tdxsim_mbmd aad)
{
    const struct mig_iv iv = take_iv(&aad);

    stream_use_cipher(c);
    hw_gcm_start(c->lp, direction, stream->context->key, &iv, &aad, AAD_BYTES);
}

static tdx_status refuse_mac(struct call *c)
{
    return REFUSE(c, TDX_INCORRECT_MBMD_MAC,
                  "the bundle was altered, or made under another key than this session's "
                  "MIG_DEC_KEY");
}

void mbmd_seal(struct call *c, const struct stream *stream, struct tdxsim_mbmd *mbmd)
{
    start_alone(c, stream, HW_GCM_ENCRYPT, *mbmd);
    hw_gcm_seal(c->lp, mbmd->mac);
}

tdx_status mbmd_verify(struct call *c, const struct stream *stream, const struct tdxsim_mbmd *mbmd)
{
    start_alone(c, stream, HW_GCM_DECRYPT, *mbmd);
    return hw_gcm_verify(c->lp, mbmd->mac) ? TDX_SUCCESS : refuse_mac(c);
}

void mbmd_start_message(struct call *c, const struct stream *stream)
{
    struct migsc *context = stream->context;
    struct tdxsim_mbmd aad = context->mbmd;
    const struct mig_iv iv = take_iv(&aad);

    stream_use_cipher(c);
    hw_gcm_message_start(&context->message, context->key, &iv, &aad, AAD_BYTES);
    context->message_lp = c->hw->lp_index;
    context->message_module = c->global->seamdb.index;
    context->pages_done = 0;
    context->next_field = MD_NO_FIELD;
}

/*
 * Intel's cipher state is valid only at the address where it was mapped when the message started,
 * and a resumption does not renew it. Each LP and each module maps it elsewhere.
 * DEPARTURE: so may the same LP, if it has mapped many other pages in between.
 */
void mbmd_add_page(struct call *c, struct migsc *context, enum hw_gcm_direction direction,
                   void *out, const void *in)
{
    static const uint8_t fatal_ids[][TDXSIM_MB_VP_STATE + 1] = {
        [HW_GCM_DECRYPT] = {150, 153, 156},
        [HW_GCM_ENCRYPT] = {137, 139, 142},
    };

    module_require(c,
                   context->message_lp == c->hw->lp_index &&
                       context->message_module == c->global->seamdb.index,
                   fatal_ids[direction][context->mbmd.mb_type % COUNT_OF(fatal_ids[0])],
                   "Intel's module does not survive it if the export or import of state is resumed "
                   "on another LP, or after a module update");
    hw_gcm_message_text(&context->message, direction, out, in, PAGE_BYTES);
}

tdx_status mbmd_verify_message(struct call *c, const struct stream *stream)
{
    uint8_t mac[HW_GCM_MAC_SIZE];

    hw_gcm_message_mac(&stream->context->message, mac);
    return memcmp(mac, stream->context->mbmd.mac, sizeof(mac)) == 0 ? TDX_SUCCESS : refuse_mac(c);
}
