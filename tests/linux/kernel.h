/* Just enough of a kernel for Linux's TDX code, on a simulated platform. It has one thread. */
#ifndef LINUX_KERNEL_H
#define LINUX_KERNEL_H

#include <stdbool.h>
#include <stddef.h>

#define KERNEL_MAX_CPUS 256

struct tdxsim;

/* ---- log.c ---- */

__attribute__((format(printf, 1, 2))) void kernel_log(const char *format, ...);
/* A warning is a failure of the test. Returns `condition`. */
bool kernel_warn_if(bool condition, const char *text);
unsigned kernel_warnings(void);
/* Ends the program unless `result`, an enum tdxsim_result, is TDXSIM_OK. */
void kernel_must(struct tdxsim *sim, int result);

/* ---- cpu.c ---- */

struct boot_cpu {
    unsigned x86_vfm; /* The family, above eight bits of model. */
    unsigned features;
};

extern struct boot_cpu boot_cpu_data;

/* Makes the calling thread CPU 0, and the opcodes work. */
void cpu_boot(struct tdxsim *machine);
int cpu_count(void);
int cpu_current(void);
int cpu_package(int cpu);
int cpu_call(int cpu, int (*function)(void *arg), void *arg);

int rdmsr_safe(unsigned msr, unsigned *low, unsigned *high);
void wbinvd_on_all_cpus(void);
void movdir64b(void *to, const void *line);

/* ---- memory.c. The memory map is the CMRs. ---- */

extern char *memory_map; /* The direct map. */

void memory_boot(struct tdxsim *machine);
/* False if there are fewer blocks. */
bool memory_block(int index, unsigned long *start_pfn, unsigned long *end_pfn, int *node);

/* Pages that no pointer reaches. Gives their physical address, or 0. */
unsigned long memory_take(unsigned long count, int node);
void memory_give_back(unsigned long pa);

/* Zeroed pages in the direct map. */
void *memory_alloc(size_t size);
void memory_free(void *pointer);

/* The latest pages that were taken and not given back, or 0 if there are none. */
unsigned long memory_latest(void);

/* ---- What Linux's code gives back ---- */

struct mce {
    unsigned long long addr;
};

void tdx_init(void);
int tdx_cpu_enable(void);
int tdx_enable(void);
const char *tdx_dump_mce_info(struct mce *record);

#endif
