/* The kernel's allocator: from the top of a NUMA node downward, and never the same page twice. */
#include <string.h>

#include <tdxsim/abi/sys.h>
#include <tdxsim/tdxsim.h>

#include "kernel.h"

#define MAX_ALLOCATIONS 128

char *memory_map;

static struct tdxsim *sim;
static struct tdxsim_platform_info platform = {.size = sizeof(platform)};
static uint64_t used[TDXSIM_MAX_CMRS];

static unsigned long allocations[MAX_ALLOCATIONS];
static unsigned allocation_count;

void memory_boot(struct tdxsim *machine)
{
    sim = machine;
    kernel_must(sim, tdxsim_platform_info(sim, &platform));
    kernel_must(sim, tdxsim_direct_map(sim, (void **)&memory_map));
}

/* The first socket has a CMR on each side of the hole below 4 GiB, and every other has one. */
static int node_of(unsigned cmr)
{
    return cmr ? cmr - 1 : 0;
}

bool memory_block(int index, unsigned long *start_pfn, unsigned long *end_pfn, int *node)
{
    if ((unsigned)index >= platform.cmr_count)
        return false;
    *start_pfn = platform.cmrs[index].base / TDXSIM_PAGE_SIZE;
    *end_pfn = *start_pfn + platform.cmrs[index].size / TDXSIM_PAGE_SIZE;
    *node = node_of(index);
    return true;
}

unsigned long memory_take(unsigned long count, int node)
{
    uint64_t size = count * TDXSIM_PAGE_SIZE;

    for (unsigned i = platform.cmr_count; i-- > 0 && allocation_count < MAX_ALLOCATIONS;) {
        const struct tdxsim_range *cmr = &platform.cmrs[i];

        if (node_of(i) != node || size > cmr->size - used[i])
            continue;
        used[i] += size;
        return allocations[allocation_count++] = cmr->base + cmr->size - used[i];
    }
    return 0;
}

void memory_give_back(unsigned long pa)
{
    unsigned i = 0;

    while (i < allocation_count && allocations[i] != pa)
        i++;
    if (!kernel_warn_if(i == allocation_count, "memory that is not allocated is freed"))
        memmove(allocations + i, allocations + i + 1, (--allocation_count - i) * sizeof(pa));
}

void *memory_alloc(size_t size)
{
    unsigned long pa = memory_take((size + TDXSIM_PAGE_SIZE - 1) / TDXSIM_PAGE_SIZE, 0);
    void *pointer = NULL;

    if (pa)
        kernel_must(sim, tdxsim_pin(sim, pa, size, &pointer));
    return pointer;
}

void memory_free(void *pointer)
{
    kernel_must(sim, tdxsim_unpin(sim, (char *)pointer - memory_map));
    memory_give_back((char *)pointer - memory_map);
}

unsigned long memory_latest(void)
{
    return allocation_count ? allocations[allocation_count - 1] : 0;
}
