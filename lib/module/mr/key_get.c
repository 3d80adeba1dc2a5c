/* TDG.MR.KEY.GET, an extension: a key that only TDs with the chosen measurements can get. */
#include <string.h>
#include <tdxsim/abi/td_params.h>

#include "abi/leaves.h"
#include "module/mr/buffer.h"
#include "module/mr/policy.h"
#include "seam/hw_extensions.h"

#define LAST_REQUESTOR   3U
#define TEE_TCB_SVN_USED 3U

#define POLICY_DEFINED                                                                             \
    (POLICY_MEASUREMENTS | TDXSIM_POLICY_MRSIGROOT | TDXSIM_POLICY_MRSIGNER |                      \
     TDXSIM_POLICY_PRODID | BITS(47, 32))
#define ATTRIBUTES_RESERVED (BITS(61, 32) | BITS(26, 18) | BITS(15, 7) | BITS(3, 1))
#define XFAM_RESERVED       BITS(63, 19)

/* All that a key depends on, but for the platform. What is not selected stays zero. */
struct derivation {
    struct tdxsim_tdkeyrequest request;
    struct tdxsim_tdinfo tdinfo;
    struct tdxsim_td_signer signer;
    uint16_t requestor;
};

_Static_assert(sizeof(struct derivation) == 760, "there is no padding to hash");

static tdx_status check_request(struct call *c, const struct tdxsim_tdkeyrequest *request)
{
    const tdx_status invalid = TDX_OPERAND_INVALID | OPERAND_RCX;

    if (request->keyname != 0)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_KEYNAME,
                      "KEYNAME is {d}, and must be 0 for the seal key", request->keyname);
    if (!is_all_zero(request->reserved_0, sizeof(request->reserved_0)) ||
        !is_all_zero(request->reserved_1, sizeof(request->reserved_1)) ||
        !is_all_zero(request->tee_tcb_svn + TEE_TCB_SVN_USED, HW_SVN_BYTES - TEE_TCB_SVN_USED))
        return REFUSE(c, invalid, "a reserved byte of TDKEYREQUEST is not 0");
    if (request->policy & ~POLICY_DEFINED)
        return REFUSE(c, invalid, "the key policy sets the reserved bits {x}",
                      request->policy & ~POLICY_DEFINED);
    if ((request->attributes_mask & ATTRIBUTES_RESERVED) || (request->xfam_mask & XFAM_RESERVED))
        return REFUSE(c, invalid, "the masks select reserved bits: {x} of ATTRIBUTES, {x} of XFAM",
                      request->attributes_mask & ATTRIBUTES_RESERVED,
                      request->xfam_mask & XFAM_RESERVED);
    if (!(request->keysize_bitmap & TDXSIM_KEYSIZE_128))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_KEYSIZE_BITMAP,
                      "KEYSIZE_BITMAP must allow 128 bits, the one size that is offered");
    return TDX_SUCCESS;
}

static tdx_status bind_svn(struct call *c, bool selected, uint16_t asked, uint16_t current,
                           uint16_t *bound)
{
    if (selected && asked > current)
        return REFUSE(c, TDX_SVN_INVALID,
                      "the request has security version {d} where the TD has only {d}", asked,
                      current);
    *bound = selected ? asked : 0;
    return TDX_SUCCESS;
}

/* PROVISIONAL: Intel's public source has these policy bits, but does not act on them yet. */
static tdx_status bind_signer(struct call *c, const struct tdxsim_tdkeyrequest *request,
                              struct tdxsim_td_signer *bound)
{
    const struct tdxsim_td_signer *own = &c->td->tdcs->signer;
    const uint64_t policy = request->policy;

    if (policy & TDXSIM_POLICY_MRSIGROOT)
        memcpy(bound->mrsigroot, own->mrsigroot, sizeof(own->mrsigroot));
    if (policy & TDXSIM_POLICY_MRSIGNER)
        memcpy(bound->mrsigner, own->mrsigner, sizeof(own->mrsigner));
    if (policy & TDXSIM_POLICY_PRODID)
        memcpy(bound->prodid, own->prodid, sizeof(own->prodid));
    TRY(bind_svn(c, policy & TDXSIM_POLICY_PRODID, request->isvsvn, own->isvsvn, &bound->isvsvn));
    TRY(bind_svn(c, policy & TDXSIM_POLICY_MRCONFIGID, request->mrconfigsvn, own->mrconfigsvn,
                 &bound->mrconfigsvn));
    return bind_svn(c, policy & TDXSIM_POLICY_MROWNERCONFIG, request->mrownerconfigsvn,
                    own->mrownerconfigsvn, &bound->mrownerconfigsvn);
}

static tdx_status make_label(struct call *c, const struct tdxsim_tdkeyrequest *request,
                             uint8_t label[HW_SHA384_SIZE])
{
    struct tdcs *tdcs = c->td->tdcs;
    struct derivation derivation = {.request = *request, .requestor = (uint16_t)c->in.r8};
    /* Its migration TD could move a migratable TD's secrets, so its keys always depend on that. */
    const unsigned ignored = policy_ignores(request->policy) |
                             (tdcs->attributes & TDXSIM_ATTR_MIGRATABLE ? 0 : TDINFO_SERVTD_HASH);

    if (lock_as_guest(c, &tdcs->rtmr_lock, LOCK_SHARED, OPERAND_RTMR) != TDX_SUCCESS)
        return TDX_OPERAND_BUSY | OPERAND_RTMR;
    tdinfo_gather(c->td, ignored, &derivation.tdinfo);
    derivation.tdinfo.attributes &= request->attributes_mask;
    derivation.tdinfo.xfam &= request->xfam_mask;
    TRY(bind_signer(c, request, &derivation.signer));

    derivation.request.keysize_bitmap = 0;
    derivation.request.isvsvn = 0;
    derivation.request.mrconfigsvn = 0;
    derivation.request.mrownerconfigsvn = 0;
    hw_sha384(&derivation, sizeof(derivation), label);
    return TDX_SUCCESS;
}

static tdx_status derive(struct call *c, const struct tdxsim_tdkeyrequest *request, uint8_t *key)
{
    const struct hw_seamdb_ref creator = td_creator(c->td);
    struct hw_key_request for_cpu;

    memcpy(for_cpu.cpusvn, request->cpusvn, HW_SVN_BYTES);
    memcpy(for_cpu.tee_tcb_svn, request->tee_tcb_svn, HW_SVN_BYTES);
    TRY(make_label(c, request, for_cpu.label));
    if (!hw_seamgetkey(c->lp, &for_cpu, &creator, key))
        return REFUSE(c, TDX_SVN_INVALID,
                      "CPUSVN or TEE_TCB_SVN in the request is above that in the TD's report");
    return TDX_SUCCESS;
}

tdx_status tdg_mr_key_get(struct call *c)
{
    const struct tdcs *tdcs = c->td->tdcs;
    struct tdxsim_tdkeyrequest request;
    uint8_t key[TDXSIM_SEAL_KEY_BUFFER] = {0};
    const void *in;
    void *out;

    if (!(tdcs->config_flags & TD_CONFIG_SEALING) && !(tdcs->td_ctls & TD_CTLS_ENABLE_HW_KEYS))
        return REFUSE(c, TDX_MR_KEY_GET_NOT_SUPPORTED,
                      "the TD has neither CONFIG_FLAGS.SEALING nor TD_CTLS.ENABLE_HW_KEYS");
    if (c->in.r8 > LAST_REQUESTOR)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R8,
                      "the requestor is {x}, and must be from 0 to 3", c->in.r8);
    TRY(guest_check_aligned(c, c->in.rcx, TDXSIM_TDKEYREQUEST_ALIGN, OPERAND_RCX));
    TRY(guest_map_ro(c, c->in.rcx, sizeof(request), GPA_PRIVATE_ONLY, OPERAND_RCX, &in));
    memcpy(&request, in, sizeof(request));
    TRY(guest_check_aligned(c, c->in.rdx, sizeof(key), OPERAND_RDX));
    TRY(guest_map_rw(c, c->in.rdx, sizeof(key), GPA_PRIVATE_ONLY, OPERAND_RDX, &out));
    TRY(check_request(c, &request));
    TRY(derive(c, &request, key));

    memcpy(out, key, sizeof(key));
    c->out->r9 = UINT64_C(8) * HW_SEAL_KEY_BYTES;
    return TDX_SUCCESS;
}
