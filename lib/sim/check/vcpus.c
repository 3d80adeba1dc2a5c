/* Following each VCPU through its entries and exits, to find one that gets nowhere. */
#include <inttypes.h>
#include <stdlib.h>

#include <tdxsim/abi/vcpu.h>

#include "cpu/vmx_defs.h"
#include "sim/check/checker.h"

#define PAGE_FRAME BITS(51, PAGE_SHIFT)

/* In the extended qualification of an exit from TDG.MEM.PAGE.ACCEPT. */
#define ASKED_LEVEL BITS(2, 0)
#define FOUND_LEVEL BITS(5, 3)
#define FOUND_PAGE  BIT(14)

struct vcpu_record *vcpus_find(const struct checker *checker, uint64_t tdvpr)
{
    for (size_t i = 0; i < checker->known.vcpu_count; i++) {
        if (checker->known.vcpus[i].tdvpr == tdvpr)
            return &checker->known.vcpus[i];
    }
    return NULL;
}

uint64_t vcpu_describe(struct checker *checker, uint64_t tdvpr, char text[PHRASE_BYTES])
{
    struct roster *roster = &checker->sim->roster;

    pthread_mutex_lock(&roster->mutex);
    const struct roster_vcpu *vcpu = roster_find(roster, tdvpr);
    uint64_t tdr = vcpu ? vcpu->facts.tdr : 0;
    int index = vcpu ? vcpu->facts.index : -1;
    pthread_mutex_unlock(&roster->mutex);

    snprintf(text, PHRASE_BYTES, "VCPU %d of TD 0x%" PRIx64, index, tdr);
    return tdr;
}

static struct vcpu_record *enrol(struct checker *checker, uint64_t tdvpr)
{
    struct knowledge *known = &checker->known;
    struct vcpu_record *vcpu = vcpus_find(checker, tdvpr);
    char name[PHRASE_BYTES];

    if (vcpu)
        return vcpu;
    vcpu = realloc(known->vcpus, (known->vcpu_count + 1) * sizeof(*vcpu));
    checker->short_of_memory |= !vcpu;
    if (!vcpu)
        return NULL;
    known->vcpus = vcpu;
    vcpu += known->vcpu_count++;
    *vcpu = (struct vcpu_record){tdvpr, vcpu_describe(checker, tdvpr, name),
                                 .exposure = TDXSIM_EXPOSURE_INIT};
    return vcpu;
}

static const char *diagnose(const struct tdxsim_regs *exit)
{
    uint32_t info = TDXSIM_EEQ_INFO(exit->rdx);

    if (TDXSIM_EXIT_REASON(exit->rax) == EXIT_EPT_MISCONFIG)
        return "An entry of the shared EPT is misconfigured.";
    if (TDXSIM_EEQ_TYPE(exit->rdx) == TDXSIM_EEQ_PENDING)
        return "The guest touches a page that it has not accepted, and with SEPT_VE_DISABLE it "
               "gets no #VE. The host cannot help: stop the VCPU.";
    if (TDXSIM_EEQ_TYPE(exit->rdx) == TDXSIM_EEQ_ACCEPT && (info & FOUND_PAGE) &&
        field_get(info, ASKED_LEVEL) < field_get(info, FOUND_LEVEL))
        return "The guest accepts a smaller page than the host has mapped. Split the page with "
               "TDH.MEM.PAGE.DEMOTE.";
    return "The host enters it again without changing the mapping.";
}

static void report_stall(struct checker *checker, const struct vcpu_record *vcpu,
                         const struct tdxsim_regs *exit)
{
    const struct stall *stall = &vcpu->stall;
    const struct loan *loan =
        ledger_find_gpa(&checker->known.ledger, vcpu->tdr, stall->gpa, &(uint64_t){0});
    const struct exhibit host = {stall->entry, "The VCPU was last entered by"};
    const struct exhibit guest = {stall->guest, "The fault comes from"};
    bool guests_fault = TDXSIM_EEQ_TYPE(exit->rdx) == TDXSIM_EEQ_PENDING && stall->guest;
    char name[PHRASE_BYTES];

    vcpu_describe(checker, vcpu->tdvpr, name);
    report_add(checker,
               &(struct charge){TDXSIM_CHECK_NO_PROGRESS,
                                vcpu->tdr,
                                stall->gpa,
                                guests_fault ? guest : host,
                                {loan ? loan->given : NULL},
                                guests_fault ? host : guest},
               "%s makes no progress: it has faulted %u times in a row on GPA 0x%" PRIx64 ". %s",
               name, stall->count, stall->gpa, diagnose(exit));
}

static uint64_t operand_of(const struct event *event)
{
    const struct tdxsim_insn *insn = event->action->insn;

    return insn->op == TDXSIM_OP_TDCALL ? event->in->rcx ^ event->in->rax << 56 : insn->address;
}

/* After six faults TDH.VP.ENTER may report the next by itself, without entering the guest. */
static void follow_exit(struct checker *checker, const struct event *event,
                        struct vcpu_record *vcpu)
{
    struct stall *stall = &vcpu->stall;
    unsigned reason = TDXSIM_EXIT_REASON(event->out->rax);
    uint64_t gpa = event->out->r8 & PAGE_FRAME;

    if (TDXSIM_STATUS_CODE(event->out->rax) != TDXSIM_TDX_SUCCESS ||
        (reason != EXIT_EPT_VIOLATION && reason != EXIT_EPT_MISCONFIG))
        return;
    if (gpa != stall->gpa || !stall->count)
        *stall = (struct stall){.gpa = gpa};
    if (event->action->insn) {
        stall->op = event->action->insn->op;
        stall->operand = operand_of(event);
        stall->guest = checker_call_site(checker, event);
        stall->exit = *event->out;
    }
    if (++stall->count == checker->settings.max_faults)
        report_stall(checker, vcpu, stall->guest ? &stall->exit : event->out);
}

static void follow_step(struct checker *checker, const struct event *event,
                        struct vcpu_record *vcpu)
{
    struct stall *stall = &vcpu->stall;
    const struct tdxsim_insn *insn = event->action->insn;

    if (event->result == TDXSIM_EXITED) {
        exposure_follow(checker, event, vcpu);
        follow_exit(checker, event, vcpu);
        return;
    }

    /* Interrupt handlers that run between the faults are no progress. */
    uint32_t taken = checker->sim->machine->lps[event->action->lp].progress.event;
    bool raised = event->result == TDXSIM_EVENT &&
                  field_get(taken, INTR_TYPE) != INTR_TYPE_EXTERNAL &&
                  field_get(taken, INTR_TYPE) != INTR_TYPE_NMI;
    bool same = insn->op == stall->op && operand_of(event) == stall->operand;
    if ((event->result == TDXSIM_OK || raised) && (same || stall->op == TDXSIM_OP_VMEXIT))
        stall->count = 0;
}

/* A host that changes the Secure EPT where a VCPU faults is getting somewhere. */
static void follow_mapping(struct checker *checker, const struct event *event)
{
    const struct tdxsim_leaf_info *leaf = tdxsim_leaf_find(TDXSIM_SIDE_HOST, event->in->rax);

    if (!leaf || !leaf->inputs[0] || leaf->inputs[0]->kind != TDXSIM_KIND_GPA_LEVEL ||
        leaf->number == TDXSIM_TDH_MEM_SEPT_RD)
        return;
    for (size_t i = 0; i < checker->known.vcpu_count; i++) {
        struct vcpu_record *vcpu = &checker->known.vcpus[i];

        if (vcpu->tdr == (event->in->rdx & PAGE_FRAME) &&
            vcpu->stall.gpa - (event->in->rcx & PAGE_FRAME) <
                level_bytes(event->in->rcx & ASKED_LEVEL))
            vcpu->stall.count = 0;
    }
}

static void follow_host(struct checker *checker, const struct event *event)
{
    struct vcpu_record *vcpu = vcpus_find(checker, event->in->rcx);
    uint64_t leaf = event_leaf(event);

    if (event->result != TDXSIM_OK || event->out->rax != TDXSIM_TDX_SUCCESS)
        return;
    if (vcpu && (leaf == TDXSIM_TDH_VP_CREATE || leaf == TDXSIM_TDH_PHYMEM_PAGE_RECLAIM))
        *vcpu = checker->known.vcpus[--checker->known.vcpu_count];
    follow_mapping(checker, event);
}

void vcpus_follow(struct checker *checker, const struct event *event)
{
    if (event->action->insn) {
        uint64_t tdvpr = checker->sim->lps[event->action->lp].vcpu & ~VCPU_RUNNING;
        struct vcpu_record *vcpu = enrol(checker, tdvpr);

        if (vcpu)
            follow_step(checker, event, vcpu);
    } else if (event_leaf(event) == TDXSIM_TDH_VP_ENTER) {
        struct vcpu_record *vcpu = vcpus_find(checker, event->in->rcx & PAGE_FRAME);

        if (vcpu && vcpu->stall.count)
            vcpu->stall.entry = checker_call_site(checker, event);
        if (vcpu && event->result == TDXSIM_OK)
            follow_exit(checker, event, vcpu);
    } else {
        follow_host(checker, event);
    }
}
