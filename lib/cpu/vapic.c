/* The virtual x2APIC, virtual-interrupt delivery and posted interrupts. */
#include "cpu/vapic.h"

#include "cpu/apic.h"
#include "cpu/mca.h"
#include "cpu/vmx.h"

#define REGISTER_BYTES   16
#define USED_BYTES       0x400
#define VECTOR_REGISTERS 8

struct vapic {
    struct {
        uint32_t value;
        uint32_t unused[3];
    } registers[USED_BYTES / REGISTER_BYTES];
};

static struct vapic *map_page(struct lp *lp)
{
    uint64_t hpa = align_down(vmcs_get(lp->vmcs, VMCS_VIRTUAL_APIC_ADDR), PAGE_BYTES);

    return mktme_map_rw(&lp->port, hpa, sizeof(struct vapic));
}

static uint32_t *reg(struct vapic *page, unsigned offset)
{
    return &page->registers[offset / REGISTER_BYTES].value;
}

/* `set` is APIC_ISR or APIC_IRR. */
static void mark(struct vapic *page, unsigned set, unsigned vector, bool on)
{
    uint32_t *word = reg(page, set + vector / 32 * REGISTER_BYTES);

    *word = field_set(*word, BIT(vector % 32), on);
}

static unsigned highest(struct vapic *page, unsigned set)
{
    for (unsigned i = VECTOR_REGISTERS; i-- > 0;) {
        uint32_t word = *reg(page, set + i * REGISTER_BYTES);

        if (word)
            return i * 32 + 31 - __builtin_clz(word);
    }
    return 0;
}

static unsigned status(const struct lp *lp, uint64_t part)
{
    return field_get(vmcs_get(lp->vmcs, VMCS_GUEST_INTR_STATUS), part);
}

static void set_status(struct lp *lp, uint64_t part, unsigned vector)
{
    vmcs_change(lp->vmcs, VMCS_GUEST_INTR_STATUS, part, field_set(0, part, vector));
}

static bool delivers(const struct vmcs *vmcs)
{
    return vmcs_proc2(vmcs) & PROC2_VIRTUAL_INTR_DELIVERY;
}

static void update_ppr(const struct lp *lp, struct vapic *page)
{
    *reg(page, APIC_PPR) = max_u64(*reg(page, APIC_TPR) & UINT8_MAX,
                                   status(lp, INTR_STATUS_SVI) & APIC_PRIORITY_CLASS);
}

static void request(struct lp *lp, struct vapic *page, unsigned vector)
{
    mark(page, APIC_IRR, vector, true);
    set_status(lp, INTR_STATUS_RVI, max_u64(status(lp, INTR_STATUS_RVI), vector));
}

enum tdxsim_result vapic_enter(struct lp *lp)
{
    struct vapic *page;

    if (!delivers(lp->vmcs))
        return TDXSIM_OK;
    page = map_page(lp);
    if (!page)
        return mca_consume(lp, false);
    update_ppr(lp, page);
    return TDXSIM_OK;
}

bool vapic_meets_threshold(struct lp *lp)
{
    struct vapic *page;

    if (delivers(lp->vmcs) || !(vmcs_get(lp->vmcs, VMCS_PROC_CONTROLS) & PROC_TPR_SHADOW))
        return true;
    /* Poison is left for the guest's next use of the page. */
    page = map_page(lp);
    return !page || field_get(*reg(page, APIC_TPR), APIC_PRIORITY_CLASS) >=
                        vmcs_get(lp->vmcs, VMCS_TPR_THRESHOLD);
}

enum tdxsim_result vapic_deliver(struct lp *lp)
{
    unsigned vector = status(lp, INTR_STATUS_RVI);
    struct vapic *page;

    if (vector == 0 || !delivers(lp->vmcs) || !vmx_interrupts_open(lp->vmcs))
        return TDXSIM_OK;
    page = map_page(lp);
    if (!page)
        return mca_consume(lp, false);
    update_ppr(lp, page);
    if ((vector & APIC_PRIORITY_CLASS) <= *reg(page, APIC_PPR))
        return TDXSIM_OK;
    mark(page, APIC_IRR, vector, false);
    mark(page, APIC_ISR, vector, true);
    set_status(lp, INTR_STATUS_SVI, vector);
    set_status(lp, INTR_STATUS_RVI, highest(page, APIC_IRR));
    update_ppr(lp, page);
    return vmx_deliver(lp, INTR_INFO(INTR_TYPE_EXTERNAL, vector), 0);
}

enum tdxsim_result vapic_take_posted(struct lp *lp)
{
    uint64_t hpa = align_down(vmcs_get(lp->vmcs, VMCS_POSTED_INTR_DESC_ADDR), LINE_BYTES);
    struct vmx_posted_interrupts *posted = mktme_map_rw(&lp->port, hpa, sizeof(*posted));
    struct vapic *page = posted ? map_page(lp) : NULL;

    if (!page)
        return mca_consume(lp, false);
    atomic_fetch_and(&posted->control, ~POSTED_ON);
    for (unsigned i = 0; i < COUNT_OF(posted->requests); i++) {
        for (uint64_t left = atomic_exchange(&posted->requests[i], 0); left; left &= left - 1)
            request(lp, page, i * 64 + __builtin_ctzll(left));
    }
    return TDXSIM_OK;
}

bool vapic_claims(const struct vmcs *vmcs, uint32_t msr, bool write)
{
    uint64_t proc2 = vmcs_proc2(vmcs);

    if (!(proc2 & PROC2_VIRTUAL_X2APIC) || msr < MSR_X2APIC_FIRST || msr > MSR_X2APIC_LAST)
        return false;
    if (msr == MSR_X2APIC(APIC_TPR))
        return true;
    if (!write)
        return proc2 & PROC2_APIC_REGISTER_VIRT;
    return delivers(vmcs) && (msr == MSR_X2APIC(APIC_EOI) || msr == MSR_X2APIC(APIC_SELF_IPI));
}

enum tdxsim_result vapic_read(struct lp *lp, uint32_t msr, uint64_t *value)
{
    uint64_t hpa = align_down(vmcs_get(lp->vmcs, VMCS_VIRTUAL_APIC_ADDR), PAGE_BYTES) +
                   (uint64_t)(msr - MSR_X2APIC_FIRST) * REGISTER_BYTES;
    const uint64_t *word = mktme_map_ro(&lp->port, hpa, sizeof(*word));

    if (!word)
        return mca_consume(lp, false);
    *value = *word;
    return TDXSIM_OK;
}

static void write_tpr(struct lp *lp, struct vapic *page, unsigned value)
{
    *reg(page, APIC_TPR) = value;
    if (delivers(lp->vmcs))
        update_ppr(lp, page);
    else if (field_get(value, APIC_PRIORITY_CLASS) < vmcs_get(lp->vmcs, VMCS_TPR_THRESHOLD))
        vmx_exit(lp, EXIT_TPR_BELOW_THRESHOLD, 0, 0);
}

static void write_eoi(struct lp *lp, struct vapic *page)
{
    unsigned vector = status(lp, INTR_STATUS_SVI);

    mark(page, APIC_ISR, vector, false);
    set_status(lp, INTR_STATUS_SVI, highest(page, APIC_ISR));
    update_ppr(lp, page);
    if (vmcs_get(lp->vmcs, VMCS_EOI_EXIT_BITMAP0 + 2 * (vector / 64)) & BIT(vector % 64))
        vmx_exit(lp, EXIT_VIRTUALIZED_EOI, vector, 0);
}

static void write_self_ipi(struct lp *lp, struct vapic *page, unsigned vector)
{
    *reg(page, APIC_SELF_IPI) = vector;
    if (vector >= APIC_FIRST_VECTOR)
        request(lp, page, vector);
    else
        vmx_exit(lp, EXIT_APIC_WRITE, APIC_SELF_IPI, 0);
}

enum tdxsim_result vapic_write(struct lp *lp, uint32_t msr, uint64_t value)
{
    struct vapic *page;

    if (value > (msr == MSR_X2APIC(APIC_EOI) ? 0 : UINT8_MAX))
        return vmx_raise(lp, VECTOR_GP, 0, 0);
    page = map_page(lp);
    if (!page)
        return mca_consume(lp, false);
    if (msr == MSR_X2APIC(APIC_TPR))
        write_tpr(lp, page, value);
    else if (msr == MSR_X2APIC(APIC_EOI))
        write_eoi(lp, page);
    else
        write_self_ipi(lp, page, value);
    return TDXSIM_OK;
}
