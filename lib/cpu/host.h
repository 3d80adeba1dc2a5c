/*
 * The host's instructions, SEAMCALL aside (seam/seam.h). Each is TDXSIM_E_STATE while the LP is in
 * a guest. `lp->error` explains a result below zero, and `lp->note` a fault.
 */
#ifndef CPU_HOST_H
#define CPU_HOST_H

#include "cpu/insn.h"

/* TDXSIM_OK if the host runs on the LP. */
enum tdxsim_result host_check_running(struct lp *lp);
/* Also TDXSIM_GP unless it is at CPL 0. */
enum tdxsim_result host_check_kernel(struct lp *lp);

/* ---- Memory, over any range and under any KeyID. The SEAM range reads as ones. ---- */

enum tdxsim_result host_load(struct lp *lp, uint64_t hpa, void *into, size_t size);
enum tdxsim_result host_store(struct lp *lp, uint64_t hpa, const void *from, size_t size);
enum tdxsim_result host_fill(struct lp *lp, uint64_t hpa, uint8_t byte, uint64_t size);
/* A non-temporal or uncached store: the kind that the partial-write erratum concerns. */
enum tdxsim_result host_store_uncached(struct lp *lp, uint64_t hpa, const void *from, size_t size);
/* Writes the same 64 bytes to each line of an aligned range. */
enum tdxsim_result host_movdir64b(struct lp *lp, uint64_t hpa, const uint8_t line[64],
                                  uint64_t size);
/* A locked OR into 8 aligned bytes, which gives what was there. */
enum tdxsim_result host_lock_or(struct lp *lp, uint64_t hpa, uint64_t bits, uint64_t *old);
enum tdxsim_result host_clflush(struct lp *lp, uint64_t hpa, uint64_t size);
enum tdxsim_result host_wbinvd(struct lp *lp);
enum tdxsim_result host_pconfig(struct lp *lp, const struct cpu_key_program *program,
                                uint64_t *status);

/* ---- Registers ---- */

enum tdxsim_result host_cpuid(struct lp *lp, uint32_t leaf, uint32_t subleaf,
                              struct tdxsim_cpuid *value);
enum tdxsim_result host_rdmsr(struct lp *lp, uint32_t msr, uint64_t *value);
enum tdxsim_result host_wrmsr(struct lp *lp, uint32_t msr, uint64_t value);

enum host_register {
    HOST_CPL,
    HOST_INTERRUPT_FLAG,
    HOST_MOV_SS_BLOCKING, /* Set, it lasts for one SEAMCALL. */
    HOST_XCR0,
    HOST_CR2,
    HOST_CR8,
    HOST_DR0,
    HOST_DR1,
    HOST_DR2,
    HOST_DR3,
    HOST_DR6,
    HOST_DR7,
};

enum tdxsim_result host_get(struct lp *lp, enum host_register reg, uint64_t *value);
enum tdxsim_result host_set(struct lp *lp, enum host_register reg, uint64_t value);

/* These two serve whoever runs on the LP, host or guest. `index` is below 16. */
void cpu_get_xmm(const struct lp *lp, unsigned index, uint64_t value[2]);
void cpu_set_xmm(struct lp *lp, unsigned index, const uint64_t value[2]);

/* ---- VMX. An LP starts in VMX root operation. The host cannot launch a VM of its own. ---- */

enum tdxsim_result host_vmxon(struct lp *lp, uint64_t hpa);
enum tdxsim_result host_vmxoff(struct lp *lp);
enum tdxsim_result host_vmptrld(struct lp *lp, uint64_t hpa);
enum tdxsim_result host_vmptrst(struct lp *lp, uint64_t *hpa);
enum tdxsim_result host_vmclear(struct lp *lp, uint64_t hpa);
enum tdxsim_result host_vmread(struct lp *lp, uint64_t field, uint64_t *value);
enum tdxsim_result host_vmwrite(struct lp *lp, uint64_t field, uint64_t value);
enum tdxsim_result host_invept(struct lp *lp, uint64_t type, uint64_t eptp);

/* ---- Events ---- */

/* Any thread may send. `vector` counts for ICR_FIXED only, where one below 16 is dropped. */
void apic_send(struct lp *to, enum icr_delivery delivery, uint8_t vector);

/*
 * Takes the most urgent event that the host can take now, and gives it as interruption
 * information: #MC, an NMI or, with RFLAGS.IF set, an interrupt, for which it also signals EOI.
 * It gives 0 if there is none. SMIs and INITs are consumed unseen.
 */
enum tdxsim_result host_take_event(struct lp *lp, uint32_t *event);

#endif
