/* The kernel's CPUs are the platform's LPs, and its thread moves between them. */
#include <tdxsim/tdxsim.h>
#include <tdxsim/trap.h>

#include "kernel.h"

/* The exception table, which the linker collects from seamcall.S. */
struct fixup {
    uint64_t opcode, handler;
};

extern const struct fixup __start_fixups[], __stop_fixups[];

struct boot_cpu boot_cpu_data;

static struct tdxsim *sim;
static struct tdxsim_platform_info platform = {.size = sizeof(platform)};

/* The handler expects the exception's vector in RAX. */
static bool fix_up(void *arg, struct tdxsim_trap_fault *fault)
{
    (void)arg;
    if (fault->result != TDXSIM_UD && fault->result != TDXSIM_GP)
        kernel_must(sim, fault->result);

    for (const struct fixup *fixup = __start_fixups; fixup < __stop_fixups; fixup++) {
        if (fixup->opcode != fault->rip)
            continue;
        fault->regs->rax = fault->result == TDXSIM_UD ? 6 : 13;
        fault->rip = fixup->handler;
        return true;
    }
    return false;
}

void cpu_boot(struct tdxsim *machine)
{
    struct tdxsim_cpuid id;

    sim = machine;
    kernel_must(sim, tdxsim_platform_info(sim, &platform));
    kernel_must(sim, platform.lp_count <= KERNEL_MAX_CPUS ? TDXSIM_OK : TDXSIM_E_LIMIT);
    kernel_must(sim, tdxsim_bind(sim, 0));
    kernel_must(sim, tdxsim_trap_install(&TDXSIM_TRAP_CONFIG(.on_fault = fix_up), NULL));
    kernel_must(sim, tdxsim_cpuid(sim, 0, 1, 0, &id));
    boot_cpu_data.x86_vfm = (id.eax & 0xf00) | (id.eax >> 12 & 0xf0) | (id.eax >> 4 & 0xf);
}

int cpu_count(void)
{
    return platform.lp_count;
}

int cpu_current(void)
{
    unsigned lp;

    tdxsim_bound(&lp);
    return lp;
}

int cpu_package(int cpu)
{
    struct tdxsim_lp_info info = {.size = sizeof(info)};

    kernel_must(sim, tdxsim_lp_info(sim, cpu, &info));
    return info.package;
}

int cpu_call(int cpu, int (*function)(void *arg), void *arg)
{
    int home = cpu_current();

    kernel_must(sim, tdxsim_bind(sim, cpu));
    int result = function(arg);
    kernel_must(sim, tdxsim_bind(sim, home));
    return result;
}

int rdmsr_safe(unsigned msr, unsigned *low, unsigned *high)
{
    uint64_t value;

    if (tdxsim_rdmsr(sim, cpu_current(), msr, &value) != TDXSIM_OK)
        return -1;
    *low = value;
    *high = value >> 32;
    return 0;
}

void wbinvd_on_all_cpus(void)
{
    for (int cpu = 0; cpu < cpu_count(); cpu++)
        kernel_must(sim, tdxsim_wbinvd(sim, cpu));
}

void movdir64b(void *to, const void *line)
{
    kernel_must(sim, tdxsim_movdir64b(sim, cpu_current(), (char *)to - memory_map, line));
}
