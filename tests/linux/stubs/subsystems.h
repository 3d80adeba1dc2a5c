/* The rest of the kernel, in terms of the little one in kernel.h. */
#ifndef LINUX_STUBS_SUBSYSTEMS_H
#define LINUX_STUBS_SUBSYSTEMS_H

#include "../kernel.h"

/* ---- Logging ---- */

#define pr_info(format, ...) kernel_log(pr_fmt(format), ##__VA_ARGS__)
#define pr_warn              pr_info
#define pr_err               pr_info
#define WARN_ON(condition)   kernel_warn_if(condition, #condition)
#define WARN_ON_ONCE         WARN_ON

/* ---- Locks. There is one thread, so a lock that is found taken is a bug. ---- */

#define DEFINE_MUTEX(name)  bool name
#define DEFINE_RAW_SPINLOCK DEFINE_MUTEX
#define mutex_lock(taken)   (WARN_ON(*(taken)), *(taken) = true)
#define mutex_unlock(taken) (WARN_ON(!*(taken)), *(taken) = false)
#define raw_spin_lock       mutex_lock
#define raw_spin_unlock     mutex_unlock

#define lockdep_assert_irqs_disabled() ((void)0)
#define lockdep_assert_cpus_held()     ((void)0)
#define get_online_mems()              ((void)0)
#define put_online_mems()              ((void)0)
#define cond_resched()                 ((void)0)

/* ---- Processors ---- */

#define DEFINE_PER_CPU(type, name)    type name[KERNEL_MAX_CPUS]
#define __this_cpu_read(name)         ((name)[cpu_current()])
#define __this_cpu_write(name, value) ((name)[cpu_current()] = (value))

#define for_each_online_cpu(cpu)                  for ((cpu) = 0; (cpu) < cpu_count(); (cpu)++)
#define topology_physical_package_id              cpu_package
#define smp_call_on_cpu(cpu, function, arg, phys) cpu_call(cpu, function, arg)

typedef bool *cpumask_var_t;
#define zalloc_cpumask_var(mask, flags)     (*(mask) = kzalloc(KERNEL_MAX_CPUS, flags))
#define free_cpumask_var                    kfree
#define cpumask_test_and_set_cpu(cpu, mask) __sync_lock_test_and_set((mask) + (cpu), true)

enum {
    X86_FEATURE_TDX_HOST_PLATFORM = 1,
    X86_BUG_TDX_PW_MCE = 2
};
enum {
    INTEL_SAPPHIRERAPIDS_X = 0x68f,
    INTEL_EMERALDRAPIDS_X = 0x6cf
};

#define boot_cpu_has(feature)        (boot_cpu_data.features & (feature))
#define setup_force_cpu_cap(feature) (boot_cpu_data.features |= (feature))
#define setup_force_cpu_bug          setup_force_cpu_cap

#define MSR_IA32_MKTME_KEYID_PARTITIONING 0x87
#define RDRAND_RETRY_LOOPS                10

struct pt_regs;

/* ---- Memory. A `struct page *` is only its physical address. ---- */

enum {
    PAGE_SHIFT = 12,
    PMD_SHIFT = 21,
    PUD_SHIFT = 30
};

#define PAGE_SIZE     BIT(PAGE_SHIFT)
#define PAGE_MASK     (-PAGE_SIZE)
#define PFN_PHYS(pfn) ((u64)(pfn)*PAGE_SIZE)
#define PHYS_PFN(pa)  ((pa) / PAGE_SIZE)
#define __va(pa)      ((void *)(memory_map + (pa)))
#define __pa(pointer) ((unsigned long)((char *)(pointer)-memory_map))

#define page_to_pfn(page)  PHYS_PFN((unsigned long)(page))
#define page_address(page) (page)
#define ZERO_PAGE(address) ((char[PAGE_SIZE]){0})

#define for_each_mem_pfn_range(index, nodes, start, end, node)                                     \
    for ((index) = 0; memory_block(index, start, end, node); (index)++)

#define alloc_contig_pages(count, flags, node, nodes) ((struct page *)memory_take(count, node))
#define free_contig_range(pfn, count)                 memory_give_back(PFN_PHYS(pfn))

#define kzalloc(size, flags)            memory_alloc(size)
#define kmalloc                         kzalloc
#define alloc_pages_exact               kzalloc
#define kfree                           memory_free
#define free_pages_exact(pointer, size) kfree(pointer)

/* ---- Hot plug, sleep and machine checks ---- */

enum {
    NOTIFY_OK,
    NOTIFY_BAD,
    MEM_GOING_ONLINE
};

struct memory_notify {
    unsigned long start_pfn, nr_pages;
};

struct notifier_block {
    int (*notifier_call)(struct notifier_block *block, unsigned long event, void *data);
};

#define register_memory_notifier(block) ((void)(block), 0)
#define hibernation_available()         false
#define mce_is_memory_error(record)     true
#define mce_usable_address(record)      true

#endif
