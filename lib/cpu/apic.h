/* The local APIC, in x2APIC mode, and the other signals that reach an LP from outside. */
#ifndef CPU_APIC_H
#define CPU_APIC_H

#include "cpu/machine.h"

#define APIC_FIRST_VECTOR   16
#define APIC_PRIORITY_CLASS BITS(7, 4)

static inline uint32_t apic_signals(const struct lp *lp)
{
    return atomic_load_explicit(&lp->state.apic.signals, memory_order_acquire);
}

/* Any thread may raise a signal, and only the LP's own may clear one. */
void apic_raise(struct lp *to, enum lp_signal signal);
void apic_clear(struct lp *lp, uint32_t signals);

/* The vector that the APIC would deliver now, or 0. */
unsigned apic_next_vector(struct lp *lp);
/* Moves that vector from the IRR to the ISR. */
void apic_acknowledge(struct lp *lp, unsigned vector);
void apic_eoi(struct lp *lp);

/* IA32_INTR_PENDING */
uint64_t apic_pending(struct lp *lp);

/* Has the host, or its firmware, take the SMIs and machine checks among `signals`. */
void apic_settle_in_host(struct lp *lp, uint32_t signals);

/* DEPARTURE: the host's handlers are taken to have signalled EOI, if they have not said so. */
static inline void apic_end_host_interrupts(struct lp *lp)
{
    memset(lp->state.apic.isr, 0, sizeof(lp->state.apic.isr));
}

/* The x2APIC MSRs that are modelled. False is #GP. */
bool apic_has_msr(uint32_t msr);
bool apic_read(struct lp *lp, uint32_t msr, uint64_t *value);
bool apic_write(struct lp *lp, uint32_t msr, uint64_t value);

#endif
