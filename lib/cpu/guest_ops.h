/*
 * The guest's instructions. Each returns TDXSIM_OK if it completed, TDXSIM_RETRY after a fault or a
 * fault-like VM exit, or what mca_consume() does.
 */
#ifndef CPU_GUEST_OPS_H
#define CPU_GUEST_OPS_H

#include "cpu/guest.h"
#include "cpu/vmx.h"

struct guest_op {
    struct lp *lp;
    struct vmcs *vmcs;
    struct tdxsim_regs *regs;
    const struct tdxsim_insn *insn;
    uint32_t length;
};

typedef enum tdxsim_result guest_op_fn(const struct guest_op *op);

guest_op_fn guest_access, guest_io;
guest_op_fn guest_rdmsr, guest_wrmsr, guest_rdtsc, guest_rdpmc, guest_xgetbv, guest_xsetbv;
guest_op_fn guest_mov_to_cr, guest_mov_from_cr, guest_mov_dr, guest_long_mode, guest_set_cpl;

/* Runs the instruction, and retires it if it completes. */
enum tdxsim_result guest_execute(struct lp *lp, const struct tdxsim_insn *insn);

static inline enum tdxsim_result guest_exit(const struct guest_op *op, uint32_t reason,
                                            uint64_t qualification)
{
    return vmx_exit(op->lp, reason, qualification, op->length);
}

static inline enum tdxsim_result guest_fault(const struct guest_op *op, enum x86_vector vector)
{
    return vmx_raise(op->lp, vector, 0, 0);
}

static inline bool guest_has_control(const struct guest_op *op, uint64_t proc_control)
{
    return vmcs_get(op->vmcs, VMCS_PROC_CONTROLS) & proc_control;
}

/* Reads one bit of the bitmap page that `field` names. False if the page cannot be read. */
static inline bool guest_bitmap_bit(const struct guest_op *op, uint32_t field, unsigned bit,
                                    bool *set)
{
    uint64_t hpa = align_down(vmcs_get(op->vmcs, field), PAGE_BYTES) + bit / 8;
    const _Atomic uint8_t *byte = mktme_map_ro(&op->lp->port, hpa, sizeof(*byte));

    if (byte)
        *set = atomic_load_explicit(byte, memory_order_relaxed) & BIT(bit % 8);
    return byte != NULL;
}

#endif
