/*
 * TDG.MR.ASSIGNSVNS, an extension: a TD takes the identity that a signer gives to its measurements.
 *
 * PROVISIONAL: only the leaf's number and purpose are public. The operands and checks are ours.
 */
#include <string.h>

#include "abi/leaves.h"
#include "module/mr/buffer.h"
#include "module/mr/policy.h"
#include "seam/hw_extensions.h"

#define POLICY_DEFINED (POLICY_MEASUREMENTS | BITS(35, 32))

/* A TDSIGSTRUCT, copied out of the guest's reach, and the operand that it came in. */
struct statement {
    struct tdxsim_tdsigstruct signed_data;
    uint8_t signer[HW_SHA384_SIZE];
    uint32_t operand;
};

static tdx_status read_statement(struct call *c, uint32_t operand, enum tdxsim_tdsig_type type,
                                 struct statement *statement)
{
    const struct tdxsim_tdsigstruct *data = &statement->signed_data;
    const tdx_status invalid = TDX_OPERAND_INVALID | operand;
    const uint64_t gpa = c->in.gpr[operand];
    uint8_t digest[HW_SHA384_SIZE];
    const void *in;

    TRY(guest_check_aligned(c, gpa, TDXSIM_TDSIGSTRUCT_ALIGN, operand));
    TRY(guest_map_ro(c, gpa, sizeof(*data), GPA_PRIVATE_ONLY, operand, &in));
    memcpy(&statement->signed_data, in, sizeof(*data));
    statement->operand = operand;

    if (data->body.type != type)
        return REFUSE(c, invalid, "the TDSIGSTRUCT in {operand} has type {d}, and must have {d}",
                      operand, data->body.type, type);
    if ((data->body.policy & ~POLICY_DEFINED) ||
        !is_all_zero(data->body.reserved, sizeof(data->body.reserved)))
        return REFUSE(c, invalid, "the TDSIGSTRUCT in {operand} sets reserved bits", operand);
    hw_sha384(&data->body, sizeof(data->body), digest);
    if (!hw_rsa3072_verify(data->modulus, data->signature, digest))
        return REFUSE(c, invalid, "the signature of the TDSIGSTRUCT in {operand} does not verify",
                      operand);
    hw_sha384(data->modulus, sizeof(data->modulus), statement->signer);
    return TDX_SUCCESS;
}

static uint64_t bit_if_differs(const uint8_t *own, const uint8_t *reference, uint64_t bit)
{
    return memcmp(own, reference, HW_SHA384_SIZE) != 0 ? bit : 0;
}

static tdx_status check_references(struct call *c, const struct statement *statement)
{
    const struct tdxsim_tdsig_body *body = &statement->signed_data.body;
    const tdx_status invalid = TDX_OPERAND_INVALID | statement->operand;
    struct tdxsim_tdinfo own;

    tdinfo_gather(c->td, 0, &own);
    const uint64_t attributes = (own.attributes ^ body->attributes) & body->attributes_mask;
    const uint64_t xfam = (own.xfam ^ body->xfam) & body->xfam_mask;
    if (attributes || xfam)
        return REFUSE(c, invalid,
                      "the TD differs from the TDSIGSTRUCT in {operand} in bits {x} of ATTRIBUTES "
                      "and {x} of XFAM",
                      statement->operand, attributes, xfam);

    uint64_t differing =
        bit_if_differs(own.mrtd, body->mrtd, TDXSIM_POLICY_MRTD) |
        bit_if_differs(own.mrconfigid, body->mrconfigid, TDXSIM_POLICY_MRCONFIGID) |
        bit_if_differs(own.mrowner, body->mrowner, TDXSIM_POLICY_MROWNER) |
        bit_if_differs(own.mrownerconfig, body->mrownerconfig, TDXSIM_POLICY_MROWNERCONFIG);
    for (unsigned i = 0; i < TD_RTMRS; i++)
        differing |= bit_if_differs(own.rtmr[i], body->rtmr[i], TDXSIM_POLICY_RTMR(i));
    if (differing & body->policy)
        return REFUSE(c, invalid,
                      "the TD differs from the TDSIGSTRUCT in {operand} in the measurements of "
                      "policy bits {x}",
                      statement->operand, differing & body->policy);
    return TDX_SUCCESS;
}

static tdx_status read_endorsement(struct call *c, const struct statement *identity,
                                   struct statement *root)
{
    if (c->in.rdx == TDXSIM_NO_ENDORSEMENT) {
        *root = *identity;
        return TDX_SUCCESS;
    }
    TRY(read_statement(c, OPERAND_RDX, TDXSIM_TDSIG_ENDORSEMENT, root));
    if (memcmp(root->signed_data.body.delegate, identity->signer, HW_SHA384_SIZE) != 0)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RDX,
                      "the endorsement is for another key than the one that signed the identity");
    return TDX_SUCCESS;
}

tdx_status tdg_mr_assignsvns(struct call *c)
{
    struct tdcs *tdcs = c->td->tdcs;
    struct statement identity;
    struct statement root;

    TRY(read_statement(c, OPERAND_RCX, TDXSIM_TDSIG_IDENTITY, &identity));
    TRY(read_endorsement(c, &identity, &root));
    TRY(lock_as_guest(c, &tdcs->rtmr_lock, LOCK_EXCLUSIVE, OPERAND_RTMR));
    if (tdcs->signer_assigned)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RAX,
                      "the TD has a signer already, and keeps it for life");
    TRY(check_references(c, &identity));
    TRY(check_references(c, &root));

    memcpy(tdcs->signer.mrsigroot, root.signer, HW_SHA384_SIZE);
    memcpy(tdcs->signer.mrsigner, identity.signer, HW_SHA384_SIZE);
    memcpy(tdcs->signer.prodid, identity.signed_data.body.prodid, sizeof(tdcs->signer.prodid));
    tdcs->signer.isvsvn = identity.signed_data.body.isvsvn;
    tdcs->signer_assigned = true;
    return TDX_SUCCESS;
}
