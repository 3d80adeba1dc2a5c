/* The local APIC: priorities, IPIs and its MSRs. It has no timer and no LVT. */
#include "cpu/apic.h"

#include "cpu/host.h"
#include "cpu/msr.h"

#define VECTOR_WORDS       4
#define APIC_VERSION_VALUE 0x01060015U
#define BROADCAST_ID       UINT32_MAX
#define ICR_RESERVED       (BITS(31, 20) | BITS(17, 16) | BITS(13, 12))
#define CR8_MAX            15

void apic_raise(struct lp *to, enum lp_signal signal)
{
    const struct machine_observer *observer = &to->machine->observer;

    atomic_fetch_or(&machine_lp(to->machine, to->index)->state.apic.signals, signal);
    if (observer->signal)
        observer->signal(observer->context, to);
}

void apic_clear(struct lp *lp, uint32_t signals)
{
    atomic_fetch_and(&lp->state.apic.signals, ~signals);
}

void apic_send(struct lp *to, enum icr_delivery delivery, uint8_t vector)
{
    if (delivery == ICR_FIXED && vector >= APIC_FIRST_VECTOR) {
        atomic_fetch_or(&to->state.apic.irr[vector / 64], BIT(vector % 64));
        apic_raise(to, LP_SIGNAL_INTERRUPT);
    } else if (delivery == ICR_NMI) {
        apic_raise(to, LP_SIGNAL_NMI);
    } else if (delivery == ICR_SMI) {
        apic_raise(to, LP_SIGNAL_SMI);
    } else if (delivery == ICR_INIT) {
        apic_raise(to, LP_SIGNAL_INIT);
    }
}

static unsigned highest_requested(const struct lp_apic *apic)
{
    for (unsigned i = VECTOR_WORDS; i-- > 0;) {
        uint64_t word = apic->irr[i];

        if (word)
            return i * 64 + 63 - __builtin_clzll(word);
    }
    return 0;
}

static unsigned highest_in_service(const struct lp_apic *apic)
{
    for (unsigned i = VECTOR_WORDS; i-- > 0;) {
        if (apic->isr[i])
            return i * 64 + 63 - __builtin_clzll(apic->isr[i]);
    }
    return 0;
}

static unsigned processor_priority(const struct lp_apic *apic)
{
    return max_u64(apic->tpr, highest_in_service(apic) & APIC_PRIORITY_CLASS);
}

unsigned apic_next_vector(struct lp *lp)
{
    struct lp_apic *apic = &lp->state.apic;
    unsigned vector;

    if (!(apic_signals(lp) & LP_SIGNAL_INTERRUPT))
        return 0;
    vector = highest_requested(apic);
    if (vector == 0) {
        /* A sender sets the IRR and then the signal, so a second look loses nothing. */
        apic_clear(lp, LP_SIGNAL_INTERRUPT);
        vector = highest_requested(apic);
        if (vector)
            atomic_fetch_or(&apic->signals, LP_SIGNAL_INTERRUPT);
    }
    return (vector & APIC_PRIORITY_CLASS) > processor_priority(apic) ? vector : 0;
}

void apic_acknowledge(struct lp *lp, unsigned vector)
{
    atomic_fetch_and(&lp->state.apic.irr[vector / 64], ~BIT(vector % 64));
    lp->state.apic.isr[vector / 64] |= BIT(vector % 64);
}

void apic_eoi(struct lp *lp)
{
    unsigned vector = highest_in_service(&lp->state.apic);

    lp->state.apic.isr[vector / 64] &= ~BIT(vector % 64);
}

uint64_t apic_pending(struct lp *lp)
{
    uint32_t signals = apic_signals(lp);
    uint64_t pending = lp->conditions.interrupt_pending ? INTR_PENDING_INTR : 0;

    if (likely(signals == 0))
        return pending;
    return pending | (apic_next_vector(lp) ? INTR_PENDING_INTR : 0) |
           (signals & LP_SIGNAL_NMI ? INTR_PENDING_NMI : 0) |
           (signals & (LP_SIGNAL_SMI | LP_SIGNAL_MSMI) ? INTR_PENDING_SMI : 0);
}

void apic_settle_in_host(struct lp *lp, uint32_t signals)
{
    apic_clear(lp, signals & (LP_SIGNAL_SMI | LP_SIGNAL_MSMI | LP_SIGNAL_MC));
    if (signals & (LP_SIGNAL_SMI | LP_SIGNAL_MSMI))
        ++*msr_slot(lp, MSR_SMI_COUNT);
    /* Firmware's handler for an MSMI passes it on as #MC. */
    if (signals & (LP_SIGNAL_MC | LP_SIGNAL_MSMI)) {
        *msr_slot(lp, MSR_MCG_STATUS) |= MCG_STATUS_MCIP | MCG_STATUS_RIPV;
        lp->state.host_mc = true;
    }
}

uint64_t cpu_get_cr8(const struct lp *lp)
{
    return field_get(lp->state.apic.tpr, APIC_PRIORITY_CLASS);
}

enum tdxsim_result cpu_set_cr8(struct lp *lp, uint64_t value)
{
    if (value > CR8_MAX)
        return lp_explain(lp, TDXSIM_GP, "CR8 does not take the value {x}", value, 0);
    lp->state.apic.tpr = field_set(0, APIC_PRIORITY_CLASS, value);
    return TDXSIM_OK;
}

static uint32_t logical_id(const struct lp *lp)
{
    return (lp->x2apic_id / 16) << 16 | 1U << (lp->x2apic_id % 16);
}

static bool is_addressed(const struct lp *from, const struct lp *to, uint64_t icr)
{
    uint32_t destination = field_get(icr, ICR_DESTINATION);

    switch (field_get(icr, ICR_SHORTHAND)) {
    case ICR_TO_SELF:
        return to == from;
    case ICR_TO_ALL:
        return true;
    case ICR_TO_OTHERS:
        return to != from;
    default:
        if (destination == BROADCAST_ID)
            return true;
        if (!(icr & ICR_LOGICAL))
            return destination == to->x2apic_id;
        return destination >> 16 == logical_id(to) >> 16 &&
               (destination & logical_id(to) & UINT16_MAX);
    }
}

static void send_ipi(struct lp *lp, uint64_t icr)
{
    for (unsigned i = 0; i < lp->machine->lp_count; i++) {
        struct lp *to = &lp->machine->lps[i];

        if (is_addressed(lp, to, icr))
            apic_send(to, field_get(icr, ICR_DELIVERY), field_get(icr, ICR_VECTOR));
    }
}

bool apic_has_msr(uint32_t msr)
{
    return (msr >= MSR_X2APIC_FIRST && msr <= MSR_X2APIC(APIC_LDR)) ||
           (msr >= MSR_X2APIC(APIC_ISR) && msr < MSR_X2APIC(APIC_IRR) + 2 * VECTOR_WORDS) ||
           msr == MSR_X2APIC(APIC_ICR) || msr == MSR_X2APIC(APIC_SELF_IPI);
}

bool apic_read(struct lp *lp, uint32_t msr, uint64_t *value)
{
    const struct lp_apic *apic = &lp->state.apic;
    unsigned word = msr % (2 * VECTOR_WORDS);

    if (msr == MSR_X2APIC(APIC_ID))
        *value = lp->x2apic_id;
    else if (msr == MSR_X2APIC(APIC_VERSION))
        *value = APIC_VERSION_VALUE;
    else if (msr == MSR_X2APIC(APIC_TPR))
        *value = apic->tpr;
    else if (msr == MSR_X2APIC(APIC_PPR))
        *value = processor_priority(apic);
    else if (msr == MSR_X2APIC(APIC_LDR))
        *value = logical_id(lp);
    else if (msr == MSR_X2APIC(APIC_ICR))
        *value = apic->icr;
    else if (msr - word == MSR_X2APIC(APIC_ISR))
        *value = (uint32_t)(apic->isr[word / 2] >> word % 2 * 32);
    else if (msr - word == MSR_X2APIC(APIC_IRR))
        *value = (uint32_t)(apic->irr[word / 2] >> word % 2 * 32);
    else if (msr - word == MSR_X2APIC(APIC_TMR))
        *value = 0;
    else
        return false;
    return true;
}

bool apic_write(struct lp *lp, uint32_t msr, uint64_t value)
{
    if (msr == MSR_X2APIC(APIC_TPR) && value <= UINT8_MAX) {
        lp->state.apic.tpr = value;
    } else if (msr == MSR_X2APIC(APIC_EOI) && value == 0) {
        apic_eoi(lp);
    } else if (msr == MSR_X2APIC(APIC_SELF_IPI) && value <= UINT8_MAX) {
        apic_send(lp, ICR_FIXED, value);
    } else if (msr == MSR_X2APIC(APIC_ICR) && !(value & ICR_RESERVED)) {
        lp->state.apic.icr = value;
        send_ipi(lp, value);
    } else {
        return false;
    }
    return true;
}
