/* A guest's loads, stores, fetches and port I/O. */
#include "cpu/address.h"
#include "cpu/ept.h"
#include "cpu/guest_ops.h"
#include "cpu/mca.h"

#define ABORT_BYTE       0xFF
#define PORTS_PER_BITMAP 0x8000U

static enum tdxsim_result move(const struct guest_op *op, uint64_t hpa, size_t offset, size_t size)
{
    const struct tdxsim_insn *insn = op->insn;
    struct lp *lp = op->lp;
    uint8_t code;

    if (unlikely(address_in_seam_range(lp->machine, hpa))) {
        if (insn->op == TDXSIM_OP_READ)
            memset((uint8_t *)insn->into + offset, ABORT_BYTE, size);
        return TDXSIM_OK;
    }
    if (insn->op == TDXSIM_OP_READ)
        return mca_check(lp, mktme_read(&lp->port, hpa, (uint8_t *)insn->into + offset, size));
    if (insn->op == TDXSIM_OP_WRITE)
        return mca_check(lp,
                         mktme_write(&lp->port, hpa, (const uint8_t *)insn->from + offset, size));
    /* Code is never fetched from shared memory. */
    if (address_is_shared(lp->machine, hpa))
        return vmx_raise(lp, VECTOR_PF, PF_ERROR_PRESENT | PF_ERROR_FETCH, insn->address);
    return mktme_read(&lp->port, hpa, &code, 1) == MKTME_OK ? TDXSIM_OK : mca_consume(lp, true);
}

FLAT enum tdxsim_result guest_access(const struct guest_op *op)
{
    const struct tdxsim_insn *insn = op->insn;
    uint64_t access = insn->op == TDXSIM_OP_READ    ? EPT_READ
                      : insn->op == TDXSIM_OP_WRITE ? EPT_WRITE
                                                    : EPT_EXECUTE;
    size_t size = access == EPT_EXECUTE ? 1 : insn->count;
    enum tdxsim_result result = TDXSIM_OK;
    uint64_t hpa;

    /* A store that faults on a later page must leave the earlier ones as they were. */
    if (access == EPT_WRITE && address_page_part(insn->address, size) < size) {
        for (size_t done = 0; result == TDXSIM_OK && done < size;
             done += address_page_part(insn->address + done, size - done))
            result = ept_translate(op->lp, insn->address + done, access, &hpa);
    }
    for (size_t done = 0, part; result == TDXSIM_OK && done < size; done += part) {
        part = address_page_part(insn->address + done, size - done);
        result = ept_translate(op->lp, insn->address + done, access, &hpa);
        if (result == TDXSIM_OK)
            result = move(op, hpa, done, part);
    }
    return result;
}

/* DEPARTURE: there is no TSS to grant ports to user mode, and no device behind any port. */
enum tdxsim_result guest_io(const struct guest_op *op)
{
    unsigned first = op->regs->rdx & UINT16_MAX;
    unsigned count = op->insn->count;
    bool in = op->insn->op == TDXSIM_OP_IN;
    bool bitmaps = guest_has_control(op, PROC_IO_BITMAPS);
    bool exits = bitmaps ? first + count - 1 > UINT16_MAX : guest_has_control(op, PROC_IO_EXITING);

    if (vmx_guest_cpl(op->vmcs) > field_get(vmcs_get(op->vmcs, VMCS_GUEST_RFLAGS), RFLAGS_IOPL))
        return guest_fault(op, VECTOR_GP);
    for (unsigned port = first; bitmaps && !exits && port < first + count; port++) {
        uint32_t bitmap = port < PORTS_PER_BITMAP ? VMCS_IO_BITMAP_A : VMCS_IO_BITMAP_B;

        if (!guest_bitmap_bit(op, bitmap, port % PORTS_PER_BITMAP, &exits))
            return mca_consume(op->lp, false);
    }
    if (exits)
        return guest_exit(op, EXIT_IO,
                          field_set(count - 1, IO_QUAL_PORT, first) | (in ? IO_QUAL_IN : 0));
    if (in)
        op->regs->rax = count == 4 ? UINT32_MAX : op->regs->rax | (BIT(8 * count) - 1);
    return TDXSIM_OK;
}
