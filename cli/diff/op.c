#include "diff/op.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include <tdxsim/device.h>
#include <tdxsim/fault.h>
#include <tdxsim/host.h>
#include <tdxsim/platform.h>
#include <tdxsim/status.h>
#include <tdxsim/stepping.h>
#include <tdxsim/update.h>

#define EVENT_HAS_ERROR_CODE 0x800U

static enum tdxsim_result perform_step(struct tdxsim *sim, const struct op *op,
                                       struct outcome *outcome)
{
    struct tdxsim_insn insn = op->insn;

    insn.size = sizeof(insn);
    insn.from = op->data;
    insn.into = outcome->data;

    enum tdxsim_result result = tdxsim_step(sim, op->lp, &insn, &outcome->regs);
    if (insn.op == TDXSIM_OP_READ && result == TDXSIM_OK)
        outcome->size = insn.count;
    return result;
}

static enum tdxsim_result perform_call(struct tdxsim *sim, const struct op *op,
                                       struct outcome *outcome)
{
    struct tdxsim_lp_info lp = {.size = sizeof(lp)};

    if (op->fault)
        tdxsim_inject(sim, &TDXSIM_FAULT(.kind = op->fault));
    enum tdxsim_result result = op->kind == OP_SEAMCALL
                                    ? tdxsim_seamcall(sim, op->lp, &outcome->regs)
                                    : perform_step(sim, op, outcome);
    if (op->fault)
        tdxsim_clear_faults(sim);

    /* A trace does not keep the registers of a call that never returns. */
    if (result == TDXSIM_SHUTDOWN || result < TDXSIM_OK) {
        outcome->regs = op->regs;
        return result;
    }
    tdxsim_lp_info(sim, op->lp, &lp);
    outcome->in_guest = lp.in_guest;
    if (lp.in_guest)
        tdxsim_guest_state(sim, op->lp, &outcome->guest);
    if (!(outcome->guest.event & EVENT_HAS_ERROR_CODE))
        outcome->guest.error_code = 0;
    return result;
}

/* The parameters, the signature and the module's pages, one after the other. */
static enum tdxsim_result stage_package(struct tdxsim *sim, const struct op *op)
{
    const uint64_t pages = op->address + 2 * TDXSIM_PAGE_SIZE;
    struct tdxsim_package *package;
    enum tdxsim_result result =
        tdxsim_package_create(sim, &TDXSIM_PACKAGE_CONFIG(.handoff_version = op->value), &package);

    if (result != TDXSIM_OK)
        return result;

    struct tdxsim_seamldr_params params = {
        .scenario = TDXSIM_SEAMLDR_UPDATE,
        .sigstruct_pa = op->address + TDXSIM_PAGE_SIZE,
        .num_module_pages = package->page_count,
    };
    for (size_t i = 0; i < package->page_count && i < TDXSIM_SEAMLDR_MAX_PAGES; i++)
        params.module_pages[i] = pages + i * TDXSIM_PAGE_SIZE;
    tdxsim_write(sim, op->lp, op->address, &params, sizeof(params));
    tdxsim_write(sim, op->lp, params.sigstruct_pa, package->sigstruct, package->sigstruct_size);
    result =
        tdxsim_write(sim, op->lp, pages, package->pages, package->page_count * TDXSIM_PAGE_SIZE);
    tdxsim_package_free(package);
    return result;
}

static enum tdxsim_result perform(struct tdxsim *sim, const struct op *op, struct outcome *outcome)
{
    enum tdxsim_result result;
    uint64_t xmm[2] = {0};
    int vector = 0;

    switch (op->kind) {
    case OP_READ:
        result = tdxsim_read(sim, op->lp, op->address, outcome->data, op->size);
        outcome->size = result == TDXSIM_OK ? op->size : 0;
        return result;
    case OP_WRITE:
        return tdxsim_write(sim, op->lp, op->address, op->data, op->size);
    case OP_RDMSR:
        return tdxsim_rdmsr(sim, op->lp, op->address, &outcome->value);
    case OP_WRMSR:
        return tdxsim_wrmsr(sim, op->lp, op->address, op->value);
    case OP_GET_REGISTER:
        return tdxsim_get_register(sim, op->lp, op->address, &outcome->value);
    case OP_SET_REGISTER:
        return tdxsim_set_register(sim, op->lp, op->address, op->value);
    case OP_GET_XMM:
        result = tdxsim_get_xmm(sim, op->lp, op->address, xmm);
        outcome->size = sizeof(xmm);
        memcpy(outcome->data, xmm, sizeof(xmm));
        return result;
    case OP_SET_XMM:
        return tdxsim_set_xmm(sim, op->lp, op->address, (uint64_t[]){op->value, ~op->value});
    case OP_GET_FIELD:
        return tdxsim_get_guest_field(sim, op->lp, op->address, &outcome->value);
    case OP_SET_FIELD:
        return tdxsim_set_guest_field(sim, op->lp, op->address, op->value);
    case OP_SEND_IPI:
        return tdxsim_send_ipi(sim, op->lp, op->address, op->value);
    case OP_TAKE_INTERRUPT:
        result = tdxsim_take_interrupt(sim, op->lp, &vector);
        outcome->value = (uint64_t)vector;
        return result;
    case OP_ADVANCE_TSC:
        return tdxsim_advance_tsc(sim, op->value);
    case OP_DROP_TLB:
        return tdxsim_drop_tlb(sim, op->lp);
    case OP_POISON:
        return tdxsim_poison(sim, op->address);
    case OP_STAGE_PACKAGE:
        return stage_package(sim, op);
    default:
        return perform_call(sim, op, outcome);
    }
}

void op_perform(struct tdxsim *sim, const struct op *op, struct outcome *outcome)
{
    outcome->in_guest = false;
    outcome->guest = (struct tdxsim_guest_state){.size = sizeof(outcome->guest)};
    outcome->regs = op->regs;
    outcome->value = 0;
    outcome->size = 0;
    outcome->result = perform(sim, op, outcome);
}

const struct tdxsim_leaf_info *op_leaf(const struct op *op)
{
    if (op->kind == OP_SEAMCALL)
        return tdxsim_leaf_find(TDXSIM_SIDE_HOST, op->regs.rax);
    if (op->kind == OP_STEP && op->insn.op == TDXSIM_OP_TDCALL)
        return tdxsim_leaf_find(TDXSIM_SIDE_GUEST, op->regs.rax);
    return NULL;
}

static void name_op(const struct op *op, char *name, size_t size)
{
    static const char *const nouns[] = {
        [OP_RDMSR] = "the host's MSR",
        [OP_WRMSR] = "the host's MSR",
        [OP_GET_REGISTER] = "register",
        [OP_GET_FIELD] = "VMCS field",
    };

    if (op_leaf(op))
        snprintf(name, size, "%s", op_leaf(op)->name);
    else if (op->kind == OP_SEAMCALL)
        snprintf(name, size, "an unknown SEAMCALL");
    else if (op->kind == OP_STEP && op->insn.op == TDXSIM_OP_VMEXIT)
        snprintf(name, size, "VM exit %u", (uint16_t)op->insn.exit.reason);
    else if (op->kind == OP_STEP)
        snprintf(name, size, "guest instruction %u", op->insn.op);
    else if (op->kind < COUNT_OF(nouns) && nouns[op->kind])
        snprintf(name, size, "%s 0x%" PRIx64, nouns[op->kind], op->address);
    else if (op->kind == OP_READ)
        snprintf(name, size, "the page at 0x%" PRIx64, op->address & ~UINT64_C(0xfff));
    else
        snprintf(name, size, op->kind == OP_GET_XMM ? "an XMM register" : "the host's state");
}

/* The first thing that differs, and its two values; or NULL. */
static const char *first_mismatch(const struct outcome *ours, const struct outcome *theirs,
                                  uint64_t values[2], size_t *offset)
{
    const struct {
        const char *name;
        uint64_t ours, theirs;
    } parts[] = {
        {"result", (uint64_t)ours->result, (uint64_t)theirs->result},
        {"being in a guest", ours->in_guest, theirs->in_guest},
        {"event", ours->guest.event, theirs->guest.event},
        {"error code", ours->guest.error_code, theirs->guest.error_code},
        {"VM", ours->guest.vm, theirs->guest.vm},
        {"RIP", ours->guest.rip, theirs->guest.rip},
        {"value", ours->value, theirs->value},
    };

    for (size_t i = 0; i < COUNT_OF(parts); i++) {
        values[0] = parts[i].ours;
        values[1] = parts[i].theirs;
        if (values[0] != values[1])
            return parts[i].name;
    }
    for (unsigned i = 0; i < COUNT_OF(ours->regs.gpr); i++) {
        values[0] = ours->regs.gpr[i];
        values[1] = theirs->regs.gpr[i];
        if (values[0] != values[1] && i != REGISTER_RSP)
            return tdxsim_operand_name(i);
    }
    if (memcmp(ours->data, theirs->data, ours->size) == 0)
        return NULL;
    while (ours->data[*offset] == theirs->data[*offset])
        ++*offset;
    values[0] = ours->data[*offset];
    values[1] = theirs->data[*offset];
    return "data";
}

static const char *ending(const struct op *op, const struct outcome *outcome)
{
    bool has_status =
        outcome->result == TDXSIM_EXITED || (outcome->result == TDXSIM_OK && op_leaf(op));

    return has_status ? tdxsim_status_name(outcome->regs.rax) : tdxsim_result_name(outcome->result);
}

bool outcomes_differ(const struct op *op, const struct outcome *ours, const struct outcome *theirs,
                     struct difference *difference)
{
    uint64_t values[2];
    size_t offset = 0;
    char name[48];
    const char *what = first_mismatch(ours, theirs, values, &offset);

    if (!what)
        return false;
    name_op(op, name, sizeof(name));
    snprintf(difference->kind, sizeof(difference->kind), "%s: %s differs (%s, image %s)", name,
             what, ending(op, ours), ending(op, theirs));

    int length = snprintf(difference->detail, sizeof(difference->detail),
                          "built-in 0x%" PRIx64 ", image 0x%" PRIx64, values[0], values[1]);
    if (strcmp(what, "data") == 0)
        snprintf(difference->detail + length, sizeof(difference->detail) - length,
                 ", at offset 0x%zx", offset);
    return true;
}
