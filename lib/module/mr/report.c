/* TDG.MR.REPORT and TDG.MR.VERIFYREPORT. The CPU makes and checks the MAC. */
#include <string.h>

#include "abi/leaves.h"
#include "cpu/x86_defs.h"
#include "module/fatal.h"
#include "module/mr/buffer.h"
#include "module/mr/measure.h"
#include "module/vp/exit.h"

#define REPORT_TYPE_VERSION BITS(23, 16)

enum verify_result {
    VERIFY_GOOD = 0,
    VERIFY_BAD_CPUSVN = 4,
    VERIFY_BAD_MAC = 5,
};

/* Versions 0 and 1 are the first 1,024 bytes of version 2. */
enum report_version {
    REPORT_PLAIN = 0,
    REPORT_WITH_SERVTD = 1,
    REPORT_WITH_SIGNER = 2,
};

static enum report_version version_for(const struct tdcs *tdcs)
{
    if (tdcs->signer_assigned)
        return REPORT_WITH_SIGNER;
    return tdcs->servtd_num > 0 ? REPORT_WITH_SERVTD : REPORT_PLAIN;
}

static void add_signer(const struct tdcs *tdcs, struct tdxsim_tdreport_v2 *report,
                       uint8_t hash[HW_SHA384_SIZE])
{
    const size_t start = offsetof(struct tdxsim_tdreport_v2, tdinfo);

    report->signer = tdcs->signer;
    hw_sha384((const uint8_t *)report + start, sizeof(*report) - start, hash);
}

static tdx_status sign(struct call *c, struct tdxsim_tdreport_v2 *report,
                       enum report_version version, const void *data,
                       const uint8_t hash[HW_SHA384_SIZE])
{
    const uint64_t type = field_set(TDXSIM_REPORT_TYPE_TDX, REPORT_TYPE_VERSION, version);
    const struct hw_seamdb_ref creator = td_creator(c->td);

    if (hw_seamdb_report(c->lp, (uint8_t *)report, (uint32_t)type, data, hash, &creator) != 0)
        return vp_exit(c, &(struct td_exit){.status = TDX_NON_RECOVERABLE_TD_CORRUPTED_MD});
    return TDX_SUCCESS;
}

tdx_status tdg_mr_report(struct call *c)
{
    const struct tdcs *tdcs = c->td->tdcs;
    const enum report_version version = version_for(tdcs);
    const bool large = version == REPORT_WITH_SIGNER;
    struct tdxsim_tdreport_v2 report = {0};
    uint8_t hash[HW_SHA384_SIZE];
    const void *data;
    void *out;

    TRY(guest_check_aligned(c, c->in.rcx, large ? TDXSIM_TDREPORT_V2_ALIGN : TDXSIM_TDREPORT_ALIGN,
                            OPERAND_RCX));
    TRY(guest_check_aligned(c, c->in.rdx, TDXSIM_REPORTDATA_SIZE, OPERAND_RDX));
    TRY(guest_map_ro(c, c->in.rdx, TDXSIM_REPORTDATA_SIZE, GPA_PRIVATE_OR_SHARED, OPERAND_RDX,
                     &data));
    if (c->in.r8 != 0)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R8,
                      "the report subtype is {x}, and must be 0", c->in.r8);

    /* The hash stays cached, so an interrupted call gets further when it is run again. */
    const bool slow = !tdcs->last_teeinfo_hash_valid;
    TRY(tdinfo_measure(c, c->td, 0, &report.tdinfo, hash));
    if (slow && hw_rdmsr(c->lp, MSR_INTR_PENDING)) {
        vp_interrupted(c);
        return TDX_SUCCESS;
    }
    if (large)
        add_signer(tdcs, &report, hash);
    TRY(sign(c, &report, version, data, hash));

    const size_t size = large ? sizeof(report) : sizeof(struct tdxsim_tdreport);
    TRY(guest_map_rw(c, c->in.rcx, size, GPA_PRIVATE_OR_SHARED, OPERAND_RCX, &out));
    memcpy(out, &report, size);
    return TDX_SUCCESS;
}

tdx_status tdg_mr_verifyreport(struct call *c)
{
    const size_t size = sizeof(struct tdxsim_reportmac);
    const void *reportmac;

    if (!c->global->has_seamverifyreport)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RAX, "this CPU cannot verify reports");
    TRY(guest_check_aligned(c, c->in.rcx, size, OPERAND_RCX));
    TRY(guest_map_ro(c, c->in.rcx, size, GPA_PRIVATE_ONLY, OPERAND_RCX, &reportmac));

    switch (hw_seamverifyreport(c->lp, reportmac)) {
    case VERIFY_GOOD:
        return TDX_SUCCESS;
    case VERIFY_BAD_CPUSVN:
        return REFUSE(c, TDX_INVALID_CPUSVN, "the report's CPUSVN is beyond this CPU's");
    case VERIFY_BAD_MAC:
        return REFUSE(c, TDX_INVALID_REPORTMACSTRUCT,
                      "the report was changed, or comes from another platform");
    default:
        module_fatal_td(c, 23, "SEAMOPS gave an unknown verdict on a report", c->td->hpa);
    }
}
