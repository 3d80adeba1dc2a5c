/* Building a migration TD, binding it, and running it. */
#include "vmm/migrate/migtd.h"

#include <string.h>

#include "sim/platform.h"

#define STACK_BYTES (256 * KIB)

static enum tdxsim_result populate(struct tdxsim_td *migtd, const struct migtd_policy *policy)
{
    PASS(tdxsim_td_add(migtd, MIGTD_POLICY_GPA, policy, sizeof(*policy), true));
    PASS(tdxsim_td_add(migtd, MIGTD_SESSIONS_GPA, NULL, PAGE_BYTES, false));
    PASS(tdxsim_td_add(migtd, MIGTD_SCRATCH_GPA, NULL, PAGE_BYTES, false));
    PASS(tdxsim_td_finalize(migtd));
    migtd->is_migtd = true;
    return tdxsim_td_map(migtd, MIGTD_MAILBOX_GPA | migtd->shared_bit, PAGE_BYTES);
}

enum tdxsim_result tdxsim_migtd_create(struct tdxsim_vmm *vmm,
                                       const struct tdxsim_migtd_config *config,
                                       struct tdxsim_td **migtd)
{
    struct migtd_policy policy = {.product = "libtdxsim migration TD 1"};
    struct tdxsim_migtd_config want;

    NEED(tdxsim_vmm_platform(vmm), vmm && migtd);
    *migtd = NULL;
    PASS(sim_sized_read(vmm->sim, &want, sizeof(want), config, "tdxsim_migtd_config"));
    if (want.min_svn > UINT16_MAX || (want.name && strlen(want.name) >= sizeof(policy.name)))
        return sim_fail(vmm->sim, TDXSIM_E_ARGUMENT,
                        "a migration TD's min_svn has 16 bits, and its name at most %zu bytes",
                        sizeof(policy.name) - 1);
    policy.min_svn = want.min_svn;
    if (want.name)
        memcpy(policy.name, want.name, strlen(want.name));

    PASS(tdxsim_td_create(vmm, NULL, migtd));

    enum tdxsim_result result = populate(*migtd, &policy);
    return result == TDXSIM_OK ? result : vmm_td_abandon(migtd, result);
}

static enum tdxsim_result bind(struct tdxsim_td *migtd, struct tdxsim_td *td,
                               struct tdxsim_regs *regs)
{
    *regs = (struct tdxsim_regs){.rax = TDXSIM_TDH_SERVTD_BIND,
                                 .rcx = td->tdr,
                                 .rdx = migtd->tdr,
                                 .r9 = TDXSIM_SERVTD_TYPE_MIGRATION};
    if (migtd->vmm != td->vmm)
        return sim_fail(td->vmm->sim, TDXSIM_E_ARGUMENT, "the migration TD is another host's");

    PASS(vmm_try(td->vmm, TDXSIM_ANY_LP, regs));
    switch (TDXSIM_STATUS_CODE(regs->rax)) {
    case TDXSIM_TDX_SUCCESS:
        return TDXSIM_OK;
    case TDXSIM_TDX_OP_STATE_INCORRECT:
        return sim_fail(td->vmm->sim, TDXSIM_E_CALL,
                        "TDH.SERVTD.BIND gave TDX_OP_STATE_INCORRECT: a TD gets its migration TD "
                        "before it is finalised");
    default:
        return vmm_failed(td->vmm, TDXSIM_TDH_SERVTD_BIND, regs->rax);
    }
}

enum tdxsim_result tdxsim_migtd_bind(struct tdxsim_td *migtd, struct tdxsim_td *td)
{
    struct tdxsim_regs regs;

    NEED(td_platform(td ? td : migtd), migtd && td);
    return bind(migtd, td, &regs);
}

enum tdxsim_result migtd_open(struct migtd_session *session, struct tdxsim_td *migtd)
{
    struct tdxsim *sim = td_platform(migtd);

    if (!migtd->is_migtd)
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "`migtd` is not from tdxsim_migtd_create()");
    for (unsigned i = 0; i < MIGTD_SESSIONS; i++) {
        if (atomic_fetch_or(&migtd->sessions, BIT(i)) & BIT(i))
            continue;
        session->migtd = migtd;
        session->mailbox.session = i;
        return TDXSIM_OK;
    }
    return sim_fail(sim, TDXSIM_E_LIMIT, "a migration TD serves at most %u migrations at a time",
                    MIGTD_SESSIONS);
}

void migtd_close(struct migtd_session *session)
{
    if (session->migtd)
        atomic_fetch_and(&session->migtd->sessions, ~BIT(session->mailbox.session));
}

static enum tdxsim_result run_command(struct tdxsim_td *migtd, struct migtd_mailbox *mailbox)
{
    struct tdxsim *sim = td_platform(migtd);
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;
    uint64_t gpa = MIGTD_MAILBOX_GPA | migtd->shared_bit;

    PASS(tdxsim_td_write_shared(migtd, gpa, mailbox, sizeof(*mailbox)));
    PASS(tdxsim_guest_attach(sim, tdxsim_td_tdvpr(migtd, 0),
                             &TDXSIM_PROGRAM(.main = migtd_main, .stack_size = STACK_BYTES)));
    PASS(tdxsim_td_run(migtd, 0, vmm_idle_lp(migtd->vmm), NULL, &stop));
    PASS(tdxsim_td_flush(migtd, 0));
    if (stop.reason != TDXSIM_STOP_FINISHED)
        return vmm_failed(migtd->vmm, TDXSIM_TDH_VP_ENTER, stop.regs.rax);
    PASS(tdxsim_td_read_shared(migtd, gpa, mailbox, sizeof(*mailbox)));
    if (mailbox->refusal[0])
        return sim_fail(sim, TDXSIM_E_CALL, "the migration TD refuses: %.*s",
                        (int)sizeof(mailbox->refusal), mailbox->refusal);
    return TDXSIM_OK;
}

enum tdxsim_result migtd_ask(struct migtd_session *session, enum migtd_command command)
{
    struct tdxsim_td *migtd = session->migtd;

    session->mailbox.command = command;
    PASS(turn_take(td_platform(migtd), &migtd->mailbox_turn, "the migration TD"));

    enum tdxsim_result result = run_command(migtd, &session->mailbox);
    turn_end(&migtd->mailbox_turn);
    return result;
}

enum tdxsim_result migtd_offer(struct migtd_session *session, struct tdxsim_td *target,
                               bool is_source)
{
    struct migtd_mailbox *mailbox = &session->mailbox;
    struct tdxsim_regs regs;

    /* Binding again gives the handle back, and lets a like migration TD replace the first. */
    PASS(bind(session->migtd, target, &regs));
    mailbox->handle = regs.rcx;
    memcpy(mailbox->uuid, &regs.gpr[TDXSIM_OPERAND_R10], sizeof(mailbox->uuid));
    mailbox->own.claims.platform_seed = td_platform(target)->config.seed;
    mailbox->own.claims.is_source = is_source;
    return migtd_ask(session, MIGTD_OFFER);
}
