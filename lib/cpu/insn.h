/*
 * The instructions of SEAM root operation, for either kind of module core. None unwinds: a fault
 * comes back as TDXSIM_GP, TDXSIM_MC or TDXSIM_VMFAIL_*. The host's are in cpu/host.h.
 */
#ifndef CPU_INSN_H
#define CPU_INSN_H

#include "cpu/machine.h"

struct tdxsim_cpuid cpu_cpuid(const struct lp *lp, uint32_t leaf, uint32_t subleaf);
enum tdxsim_result cpu_rdmsr(struct lp *lp, uint32_t msr, uint64_t *value);
enum tdxsim_result cpu_wrmsr(struct lp *lp, uint32_t msr, uint64_t value);
uint64_t cpu_rdtsc(struct lp *lp);
bool cpu_random(struct lp *lp, uint64_t *value); /* RDRAND and RDSEED */
void cpu_wbinvd(struct lp *lp);
void cpu_clflush(struct lp *lp, uint64_t hpa, uint64_t size);

/* CR2, DR0 to DR3, DR6 and XCR0 are read in `lp->state`; the first five are written there too. */
enum tdxsim_result cpu_set_dr6(struct lp *lp, uint64_t value);
enum tdxsim_result cpu_xsetbv(struct lp *lp, uint64_t value);
uint64_t cpu_get_cr8(const struct lp *lp);
enum tdxsim_result cpu_set_cr8(struct lp *lp, uint64_t value);

/* ---- Extended state ---- */

/* YMM0 to YMM15, 32 bytes each, to read or write until the next XSAVES or XRSTORS. */
static inline uint8_t *cpu_vectors(struct lp *lp)
{
    lp->state.xinuse |= XCR0_SSE | XCR0_AVX;
    return lp->state.ymm[0];
}

/* A compacted XSAVE area, `offset` bytes into the first of pages that need not be adjacent. */
struct cpu_xsave_area {
    const uint64_t *page_hpas;
    unsigned page_count; /* To reach past them is #GP. */
    unsigned offset;
};

enum tdxsim_result cpu_xsaves(struct lp *lp, const struct cpu_xsave_area *area, uint64_t mask);
enum tdxsim_result cpu_xrstors(struct lp *lp, const struct cpu_xsave_area *area, uint64_t mask);
/* XRSTORS from an area whose XSTATE_BV is zero. */
void cpu_xrstors_init(struct lp *lp, uint64_t mask);

/* ---- VMX. The transfer VMCS is at `lp->transfer_vmcs_hpa`, but the LP keeps it on chip. ---- */

enum tdxsim_result cpu_vmread(struct lp *lp, uint64_t field, uint64_t *value);
enum tdxsim_result cpu_vmwrite(struct lp *lp, uint64_t field, uint64_t value);
enum tdxsim_result cpu_vmptrld(struct lp *lp, uint64_t hpa); /* VMPTRST is `state.vmcs_hpa`. */
enum tdxsim_result cpu_vmclear(struct lp *lp, uint64_t hpa);
enum tdxsim_result cpu_invept(struct lp *lp, uint64_t type, uint64_t eptp);
enum tdxsim_result cpu_invvpid(struct lp *lp, uint64_t type, uint64_t vpid, uint64_t linear);

/* VMLAUNCH or VMRESUME. After TDXSIM_OK the core returns, even if the guest state was bad. */
enum tdxsim_result cpu_vmenter(struct lp *lp, bool launch);

/* ---- PCONFIG leaf 0 ---- */

struct cpu_key_program {
    uint16_t keyid;
    uint16_t control_low; /* KEYID_CTRL is not aligned. */
    uint16_t control_high;
    uint8_t reserved[58];
    uint8_t data_key[64];
    uint8_t tweak_key[64];
};

/* `status` is the instruction's RAX. */
enum tdxsim_result cpu_pconfig(struct lp *lp, const struct cpu_key_program *program,
                               uint64_t *status);

#endif
